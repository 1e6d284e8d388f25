"""A solver's time does not depend on its place in the list."""

import time

import numpy as np

import mpr2nb as mp
from mpr2nb._bench.timing import Stopwatch
from mpr2nb._models.objective import CompiledObjective

DELAY = 0.2


def test_a_cold_first_solve_is_not_the_one_that_counts():
    class Cold(mp.Model):
        """Its first solve is slow, but not so slow that another would be dear."""

        solves = 0

        @property
        def emulated(self):  # read for each result
            self.solves += 1
            time.sleep(0.03 * (self.solves == 1))
            return False

    model = Cold(lambda x: np.sum(np.cosh(x)), [1.0, 2.0])
    runs = mp.benchmark({"a": "lbfgs", "b": "lbfgs"}, model, workers=1, progress=False)
    assert runs["time"].max() < 0.03 and runs["nfev"].nunique() == 1


def test_kernels_that_the_first_of_two_own_solvers_needs_are_not_its_time():
    class Slow(CompiledObjective):
        def kernel(self, kind, *more):
            time.sleep(DELAY * (kind.name == "HPROD"))
            return super().kernel(kind, *more)

    def solver(model):
        print("called")
        return model.x0 - model.hprod(model.x0, model.x0) / 2

    model = mp.Model(Slow(lambda x: x @ x, np.ones(2), (), None), np.ones(2))
    runs = mp.benchmark({"a": solver, "b": solver}, model, workers=1, progress=False)
    assert runs["time"].max() < DELAY < runs["compile_time"][0]
    assert list(runs["output"].str.count("called")) == [1, 1] and list(runs["nfev"]) == [0, 0]


def test_what_auto_compiles_during_a_run_is_not_its_time():
    class Slow(CompiledObjective):
        def kernel(self, *arguments):
            time.sleep(DELAY)
            return super().kernel(*arguments)

    model = mp.Model(Slow(lambda x: x @ x, np.ones(2), (), None), np.ones(2), "float64")
    workspace = mp.AutoSolver(model)._workspace
    with Stopwatch(model) as watch:
        with workspace.untimed():
            time.sleep(DELAY)
            model.hprod(model.x0, model.x0)
        time.sleep(DELAY / 2)
    assert DELAY / 2 <= watch.seconds < 1.5 * DELAY < watch.compiling
