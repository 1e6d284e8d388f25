"""Distributions and special functions. Importing this fills the registry."""
