"""Our NumPy and SciPy."""
