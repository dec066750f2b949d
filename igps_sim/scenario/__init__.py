"""What users ask for: the schema, and reading it from YAML and the command line."""
