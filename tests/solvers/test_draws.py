"""Drawn problems end as they say. `scripts/sweep_endings.py` runs many more, under a watchdog."""

import drawn_checks
import numpy as np
import pytest
from drawn_problems import FAMILIES, draw

import mpr2nb as mp

EACH = 12


@pytest.mark.parametrize("family", FAMILIES)
def test_no_draw_ends_with_an_untruth(family):
    records = [drawn_checks.run(seed, family) for seed in range(EACH)]
    assert not [record for record in records if record.kind in ("false success", "untrue")]
    assert sum(record.kind == "false failure" for record in records) <= 1
    assert not [record for record in records if "NOT COMPILED" in record.description]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_check_sees_through_a_run_that_stopped_early(family, monkeypatch):
    """A tolerance that any gradient meets makes a success of the start."""
    minimize = mp.minimize
    monkeypatch.setattr(mp, "minimize", lambda *a, **k: minimize(*a, **k, rtol=2))
    problems = (draw(seed, family) for seed in range(400))
    problem = next(p for p in problems if p.form == "black box" and not p.is_bounded)
    problem.call = "minimize"
    with np.errstate(all="ignore"), pytest.warns(mp.BlackBoxWarning):
        assert drawn_checks.judge(problem, drawn_checks.solve(problem))[0] == "false success"
