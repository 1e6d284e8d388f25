"""Complex numbers and Fourier transforms. Importing this fills the registry."""

from . import composed, elementwise, fourier, linear, rules  # noqa: F401
