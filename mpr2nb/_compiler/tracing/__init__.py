"""Symbolic numbers and arrays."""
