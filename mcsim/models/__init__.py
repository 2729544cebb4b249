"""The built-in model families, one folder each."""
