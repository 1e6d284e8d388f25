"""A user's program. Release 0.1.0 ran it to make the fixtures, and the tests run it again."""

import warnings

import numpy as np

import mpr2nb as mp

CENTRE = np.array([1.0, -2.0])
SOLVERS = ["MPR2", "MPR2LBFGS", "R2", "LBFGS", "Newton", "GradientDescent"]


def bowl(x, centre):
    return np.sum(np.cosh(x - centre))


def slope(x, centre):
    return np.sinh(x - centre)


def both(x, centre):
    return bowl(x, centre), slope(x, centre)


def opaque(x, centre):
    return float(repr(float(bowl(x, centre))))


def opaque_both(x, centre):
    return opaque(x, centre), slope(x, centre)


def model(f=bowl, x0=(0.0, 0.5), centre=CENTRE, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.BlackBoxWarning)
        return mp.Model(f, x0, args=(centre,), **options)


def own_solver(model, atol):
    return mp.lbfgs(model, atol=atol, rtol=0)


def solvers():
    return {
        "default": "mpr2-lbfgs",
        "tuned": ("mpr2", {"params": mp.MPR2Params(eta2=0.6), "max_iter": 50}),
        "own": own_solver,
    }


def problems():
    large = model(x0=np.zeros(1001), centre=0.5)  # too large for its x to be stored
    named = {"BEALE": "BEALE", "ARWHEAD": ("ARWHEAD", 1001)}
    return named | {"bowl": model(), "opaque": model(opaque), "large": large}


# As in a script or a notebook, whose functions and classes cloudpickle stores with their code.
SCRIPT = """
import numpy as np
import mpr2nb
from mpr2nb import *
from mpr2nb.strategies import compute_g

def public():
    return [
        BlackBoxWarning, Counters, GradientDescentSolver, LBFGSSolver, MPR2LBFGSSolver, MPR2Params,
        MPR2Solver, Model, NewtonSolver, R2Solver, Result, Status, Strategy, benchmark, certify,
        check_gradient, gradient_descent, lbfgs, minimize, mpr2, mpr2_lbfgs, newton,
        plot_convergence, plot_path, problem, problem_names, r2, report, scipy_method,
    ]

def solve(model):
    strategy = Strategy(compute_g=lambda solver, data: compute_g(solver, data))
    return mpr2nb.mpr2_lbfgs(model, strategy=strategy)

class Mine(Model):
    pass

subclass = Mine(lambda x: np.sum(np.cosh(x - np.array([1.0, -2.0]))), [0.0, 0.5])
"""


def objects():
    """Those that hold no bytecode."""
    result = mp.mpr2_lbfgs(model(), history="x")
    return {
        "compiled": model(),
        "settings": model(formats=("float16", "float64"), error="interval", name="mine"),
        "gradient": model(grad=slope),
        "pair": model(both, grad=True),
        "black box": model(opaque),
        "black box pair": model(opaque_both, grad=True),
        "builtin": mp.problem("BEALE"),
        "method": model().obj,
        "result": result,
        "counters": result.counters,
        "tally": result.counters.obj,
        "statuses": list(mp.Status),
        "params": mp.MPR2Params(eta2=0.6),
        "step size rule": mp.strategies.step_size_rule(),
        "descent fallback": mp.strategies.descent_fallback(0.01),
        "compiled strategy": mp.strategies.step_size_rule().compiled(),
        "check": mp.check_gradient(model(grad=lambda x, centre: 2 * slope(x, centre))),
        "warning": mp.BlackBoxWarning("text"),
        **{name: getattr(mp, f"{name}Solver")(model()) for name in SOLVERS},
    }
