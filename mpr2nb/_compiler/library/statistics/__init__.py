"""Distributions and special functions. Importing this fills the registry."""

from . import methods, special  # noqa: F401
