"""Distributions and special functions. Importing this fills the registry."""

from . import rules  # noqa: F401
