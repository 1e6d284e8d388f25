"""Drawn programs on other data than they were captured with. A script sweeps many more."""

import collections

from rebound_programs import outcomes


def test_rebound_programs_agree():
    found = [outcome for seed in range(25) for outcome in outcomes(seed)]
    assert not [text for kind, text in found if kind.endswith("mismatch")]
    counts = collections.Counter(kind for kind, _ in found)
    assert counts["shuffled: agrees"] >= 12 and counts["shortened: agrees"] >= 8
