"""The wider reach of the compiler, and what it does where it cannot follow Python."""

import corpus_idioms
import corpus_library
import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats
from test_compiler import X, slope

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

CASES = corpus_idioms.CASES | corpus_library.CASES
BYTES = np.arange(0, 240, 20, dtype=np.uint8)


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient(name):
    f = CASES[name]
    gradient = np.array([slope(f, unit) for unit in np.eye(12)])
    result = mp.minimize(f, X, formats="float64", max_iter=0)
    assert result.fun == pytest.approx(f(X.copy()), rel=1e-12, abs=1e-12)
    assert result.jac == pytest.approx(gradient, abs=1e-8 * (1 + np.linalg.norm(gradient)))


@pytest.mark.parametrize(
    "function, exact",
    [
        (scipy.special.gammaln, lambda z: mpmath.log(abs(mpmath.gamma(z)))),
        (np.sinc, mpmath.sincpi),
    ],
)
def test_series_are_enclosed_and_accurate(function, exact):
    model = mp.Model(lambda x: function(x[0]), [1.0], error="interval")
    for z in (2.0**-40, 2.0**-6, 2.0**-5, 0.5, 1.25, 2.5, 7.75, 1e3 + 0.25, -0.25, -6.75):
        with mpmath.workdps(40):
            value, derivative = exact(mpmath.mpf(z)), mpmath.diff(exact, z)
            f, bound = model.obj_with_error([z])
            assert abs(f - value) <= bound <= 1e-12 * (1 + abs(value))
            (g,), relative = model.grad_with_error([z])
            assert abs(g - derivative) <= relative * abs(g) <= 1e-11 * (1 + abs(derivative))


def test_maximum_likelihood_of_a_gamma_distribution():
    sample = np.random.default_rng(0).gamma(3.0, 2.0, 200)

    def f(x):
        shape, scale = np.exp(x)
        density = (shape - 1) * np.log(sample) - sample / scale - shape * np.log(scale)
        return scipy.special.gammaln(shape) - np.mean(density)

    shape, _, scale = scipy.stats.gamma.fit(sample, floc=0)
    assert np.exp(mp.minimize(f, [0, 0]).x) == pytest.approx([shape, scale], rel=1e-5)


def used_up_iterator(x):
    sizes = map(abs, x)
    return sum(sizes) + sum(sizes)


def resumed_generator(x):
    squares = (v * v for v in x)
    return sum(a * b for a, b in zip(squares, squares, strict=False))


def list_that_grows_under_its_loop(x):
    terms = [x[0]]
    for term in terms:
        if len(terms) < 4:
            terms.append(term * x[1])
    return sum(terms)


@pytest.mark.parametrize(
    "f, cause",
    [
        (used_up_iterator, "more than once"),
        (resumed_generator, "more than once"),
        (list_that_grows_under_its_loop, "changes while a loop runs"),
        (lambda x: np.sum(np.arctan2(x * 1e-200, x * 2e-200)), "spoils its derivative"),
        (lambda x: np.linalg.eigvals(np.diag(x)).real.sum(), "test_compiler_idioms.py, line"),
        (lambda x: np.einsum("i,i", x, x[:1]), "takes for an error"),
    ],
)
def test_python_has_the_last_word(f, cause):
    with pytest.warns(mp.BlackBoxWarning, match=cause):
        model = mp.Model(f, X)
    assert model.obj(X / 8) == f(X / 8)


def test_a_hand_written_gradient_wraps_around_too():
    def grad(x):
        return x * (BYTES - 100)

    assert mp.Model(lambda x: x @ x, X, grad=grad).grad(X).tolist() == grad(X).tolist()


def test_rounding_is_not_taken_for_a_difference():
    big = np.tile([1e17, 1.0, -1e17], 100)  # the sum depends on its order
    assert mp.Model(lambda x: np.sum(big * x[0]), [1.0]).formats == ("float32", "float64")


LONG = 4200  # too long to be written out item by item
NEIGHBOURS = {i: list(range(i % 3, min(i, 4))) for i in range(LONG)}


def pairs(x):
    return [x[i : i + 2] ** 2 for i in range(0, LONG, 2)]


def filled_in(x):
    terms = [None] * len(x)
    for i, value in enumerate(x):
        terms[i] = value**2
    first, *rest = terms
    return np.array(rest) * first


@pytest.mark.parametrize(
    "vector",
    [
        filled_in,
        lambda x: np.concatenate(pairs(x)) + np.hstack(pairs(x)) * np.vstack(pairs(x)).ravel(),
        lambda x: np.stack(pairs(x), axis=1) * np.column_stack(pairs(x)),
        lambda x: np.array([part @ part for part in np.split(x, LONG // 2)]),
        lambda x: np.polyval(x, np.array([0.5, -0.9])),
        lambda x: np.array([sum(x[i] * x[j] for j in NEIGHBOURS[i]) for i in range(LONG)]),
    ],
)
def test_long_lists_stay_loops(vector):
    def f(x):
        return corpus_library.mixed(vector(x))

    x, direction = np.random.default_rng(5).standard_normal((2, LONG))
    result = mp.minimize(f, x, formats="float64", max_iter=0)
    assert result.fun == pytest.approx(f(x), rel=1e-10)
    difference = (f(x + 1e-6 * direction) - f(x - 1e-6 * direction)) / 2e-6
    assert result.jac @ direction == pytest.approx(difference, rel=1e-6)


def test_a_missing_key_is_an_error():
    with pytest.raises(KeyError):
        mp.minimize(lambda x: sum(len(NEIGHBOURS[2 * i]) * x[0] for i in range(LONG)), X)
