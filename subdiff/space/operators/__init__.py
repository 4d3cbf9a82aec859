"""The abstract spatial operator, and the built-in ones."""
