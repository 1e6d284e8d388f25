"""Complex numbers and Fourier transforms. Importing this fills the registry."""

from . import composed, elementwise, faddeeva, fourier, linear, rules  # noqa: F401
