"""Drawn calls of dense linear algebra, with the fields of `drawn_calls`."""

GROUPS = {}
NAMES = {}
