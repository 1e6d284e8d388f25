"""Evaluations are saved as they are made, and a run resumes from them."""

import math
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from simulators import START, Spy, fit, rosenbrock, with_noise

# Version 1 of the format: 12 evaluations of `fenced`. Never change it.
STORED = Path(__file__).parents[1] / "data" / "evaluations_v1.jsonl"
pytestmark = pytest.mark.filterwarnings("error")


def fenced(x):
    return rosenbrock(x) if x[1] < 1.05 else np.array([math.nan, math.inf])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jsonl"


def interrupted(fun, calls):
    def simulator(x):
        if len(spy.calls) > calls:
            raise KeyboardInterrupt
        return fun(x)

    return (spy := Spy(simulator))


@pytest.mark.parametrize("options", [{}, {"samples": 2}, {"directions": "random"}], ids=str)
@pytest.mark.parametrize("calls", [1, 2, 15])
def test_ctrl_c_loses_nothing(path, calls, options):
    whole = fit(expected := Spy(fenced), **options)
    with pytest.raises(KeyboardInterrupt):
        fit(interrupted(fenced, calls), save=path, **options)
    resumed = fit(spy := Spy(fenced), save=path, **options)
    assert np.array_equal(resumed.x, whole.x) and resumed.nfev == len(spy.calls)
    assert np.array_equal(spy.calls[1:], expected.calls[calls:])  # the first checks the problem
    assert fit(fenced, save=path, **options).nfev == 1


def test_ctrl_c_while_writing(path, monkeypatch):
    syncs, sync = [], os.fsync

    def interrupt_the_third(descriptor):
        syncs.append(descriptor)
        if len(syncs) == 3:
            raise KeyboardInterrupt
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", interrupt_the_third)
    with pytest.raises(KeyboardInterrupt):
        fit(rosenbrock, save=path)
    assert len(path.read_text().splitlines()) == 1 + 3
    assert fit(rosenbrock, save=path).nfev == fit(rosenbrock).nfev - 3 + 1


def test_each_call_has_its_own_budget(path):
    costs = [fit(rosenbrock, save=path, max_eval=limit).cost for limit in (10, 1, 0, 11)]
    assert costs == [fit(rosenbrock, max_eval=limit).cost for limit in (10, 10, 10, 20)]


@pytest.mark.parametrize("options", [{"radius": 0.3}, {"samples": 2}, {"f_target": 100}], ids=str)
def test_other_options_go_on_from_the_best_point(path, options):
    before = fit(rosenbrock, save=path, max_eval=25)
    assert fit(rosenbrock, save=path, max_eval=1, **options).cost == before.cost
    assert fit(rosenbrock, save=path, **options).success


def test_a_noisy_run_resumes(path):
    noisy = with_noise(rosenbrock, 0.01)
    before = fit(noisy, save=path, noisy=True, max_eval=150)
    after = fit(noisy, save=path, noisy=True, max_eval=20, history=True)
    assert after.cost <= before.cost and after.result.nit > before.result.nit


def test_the_stored_version_opens(path):
    shutil.copy(STORED, path)
    found = fit(fenced, save=path, max_eval=1)
    assert (
        found.cost == pytest.approx(0.841863057598395) and path.read_bytes() == STORED.read_bytes()
    )
    assert fit(fenced, save=path).success and path.read_bytes().startswith(STORED.read_bytes())


def test_a_last_line_cut_short_is_left_out(path):
    fit(rosenbrock, save=path)
    whole = path.read_bytes()
    path.write_bytes(whole[:-20])
    with pytest.warns(UserWarning, match="cut short"):
        assert fit(rosenbrock, save=path).nfev == 2
    assert path.read_bytes() == whole


def test_an_editor_may_change_the_line_breaks(path):
    path.write_bytes(STORED.read_bytes().replace(b"\n", b"\r\n").rstrip())
    assert fit(fenced, save=path).success and fit(fenced, save=path).nfev == 1


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"x0": [0, 1]}, r"starts from x0 = \[-1.2, 1.0\]"),
        ({"x0": [*START, 1]}, "2 variables"),
        ({"bounds": (-5, 5)}, "other bounds"),
        ({"fun": lambda x: np.ones(3)}, "2 residuals"),
        ({"fun": lambda x: 1.001 * fenced(x)}, "its data have changed"),
        ({"fun": with_noise(lambda x: fenced(x) + 5, 0.01)}, "its data have changed"),
    ],
)
def test_another_problem_is_refused(path, change, cause):
    shutil.copy(STORED, path)
    with pytest.raises(ValueError, match=f"another problem: .*{cause}"):
        fit(**{"fun": fenced, "save": path} | change)
    assert path.read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize(
    "old, new, cause",
    [
        (b'"format_version": 1', b'"format_version": 2', "Upgrade mpr2nb"),
        (b'"format_version": 1', b'"format_version": ', "line 1 cannot be read"),
        (b"mpr2nb-evaluations", b"results", "not a file of saved evaluations"),
        (b"-4.3", b"-4.2", "line 2 does not match its checksum"),
        (b'"r": [', b'"r": \0\xff', "line 2 cannot be read"),
    ],
)
def test_damage_is_named_and_left_alone(path, old, new, cause):
    path.write_bytes(content := STORED.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match=cause):
        fit(spy := Spy(fenced), save=path)
    assert path.read_bytes() == content and not spy.calls


def test_a_file_that_cannot_be_used_costs_no_evaluation(path):
    with pytest.raises(OSError, match="Cannot save to"):
        fit(spy := Spy(rosenbrock), save=path / "missing")
    with pytest.raises(RuntimeError, match="Another run"):
        fit(lambda x: fit(spy, save=path), save=path)
    assert not spy.calls


def test_a_function_that_failed_at_the_start_may_be_mended(path):
    assert not fit(lambda x: x * math.nan, save=path).success
    assert fit(rosenbrock, save=path).success
