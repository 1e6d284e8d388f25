"""Least squares and fits."""
