"""A function with its formats and errors."""
