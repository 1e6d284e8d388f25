"""Drawn calls of distributions and special functions, with the fields of `drawn_calls`."""

GROUPS = {}
NAMES = {}
