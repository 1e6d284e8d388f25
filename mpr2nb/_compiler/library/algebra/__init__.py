"""Dense linear algebra. Importing this fills the registry."""

from . import exponential, projections, solves, spectra, stacks  # noqa: F401
