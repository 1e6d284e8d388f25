"""From a Python function to kernels."""
