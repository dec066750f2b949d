"""Reading and writing files. Every input passes through `text`, every output through `output`."""
