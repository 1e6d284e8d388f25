"""Least squares without derivatives: Gauss-Newton steps on interpolated residuals."""
