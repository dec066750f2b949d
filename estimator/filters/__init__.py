"""The built-in filters, and the means to load and run any filter."""
