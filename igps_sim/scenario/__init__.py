"""The scenario: its keys, and how it is read from YAML and from the command line."""
