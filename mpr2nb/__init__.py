"""Smooth unconstrained optimization in the cheapest floating-point format accurate enough."""

from ._version import VERSION as __version__

__all__ = ["__version__"]
