"""Complex numbers and Fourier transforms. Importing this fills the registry."""
