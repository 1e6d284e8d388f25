"""Drawn calls of complex numbers and transforms, with the fields of `drawn_calls`."""

GROUPS = {}
NAMES = {}
