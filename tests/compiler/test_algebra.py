"""Dense linear algebra against NumPy and SciPy, and its derivatives against differences."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
import scipy.linalg as sl
from numpy import linalg as la

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT16, FLOAT32, FLOAT64
from mpr2nb._compiler.ir.listing import listing
from mpr2nb._compiler.ir.program import calls
from mpr2nb._compiler.rewrites.optimize import optimize
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._models.compiled import Compiled
from mpr2nb._models.structure import Structure
from mpr2nb._native import machine_code
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, VALUE, VALUE_ERROR, Kind, NoBound

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

RANDOM = np.random.default_rng(0)
X, V = np.array([0.25, -0.5]), np.array([0.6, -0.8])


@pytest.fixture(autouse=True)
def quick_code(monkeypatch):
    """LLVM's passes would take most of the time."""
    monkeypatch.setattr(
        "mpr2nb._models.compiled.load", lambda text, *_, **__: machine_code.load(text, quick=True)
    )


def moving(*shape, start=None):
    first, second, third = RANDOM.normal(size=(3, *shape)) / np.sqrt(shape[-2])
    first = first if start is None else start
    return lambda x: first + x[0] * second + (x[1] + x[0] * x[1]) * third


def weighed(a):
    return np.sum(a**2 * np.cos(np.arange(np.size(a))).reshape(np.shape(a)) + a)


def compiled(f, n=2):
    return Compiled(f, None, n, (), Inputs())


def run(kernel, x, v=None, fmt=FLOAT64):
    g, out = np.empty(len(x), fmt.dtype), np.zeros(OUT_SIZE)
    kernel(fmt.round(x), g, out, v)
    return out, g


def slope(function, x, h=3e-4):
    near, far = (function(x + k * h * V) - function(x - k * h * V) for k in (1, 2))
    return (8 * near - far) / (12 * h)


def check(f, x=X):
    code = compiled(f)
    both, product = (code.kernel(kind, FLOAT64, False) for kind in (Kind.OBJ_GRAD, Kind.HPROD))
    out, g = run(both, x)
    assert out[VALUE] == pytest.approx(f(x), rel=1e-11)
    assert g @ V == pytest.approx(slope(f, x), rel=1e-7, abs=1e-9)
    assert run(product, x, V)[1] == pytest.approx(slope(lambda z: run(both, z)[1], x), rel=1e-6)
    return code


LARGE = moving(101, 101, start=5 * np.eye(101))  # of three panels
MEDIUM, SMALL = moving(33, 33, start=4 * np.eye(33)), moving(4, 4, start=3 * np.eye(4))
TALL, STACK = moving(9, 3), moving(2, 3, 3, start=3 * np.eye(3))
Y = RANDOM.normal(size=101)


def factored(x):
    factor = sl.cho_factor(LARGE(x))
    return Y @ sl.cho_solve(factor, Y) + np.log(np.diag(factor[0])).sum()


def eliminated(x):
    a = LARGE(x)[::-1]
    sign, logarithm = la.slogdet(a)
    return weighed(sl.solve(a, Y * x[0], transposed=True)) + sign * logarithm + weighed(la.inv(a))


def overwritten(x):
    """The backward pass needs matrices that are gone by then."""
    state = MEDIUM(x) / 4
    for _ in range(5):
        state = state @ state.T
        state /= 2 + x[0]
    return weighed(state)


def branching(x):
    if x[0] > 1:
        return weighed(la.cholesky(-MEDIUM(x)))
    return weighed(sl.solve_triangular(MEDIUM(x), MEDIUM(x), trans="T"))


def stacks(x):
    factors = np.diagonal(la.cholesky(STACK(x)), axis1=1, axis2=2)
    return weighed(la.solve(STACK(x), Y[:3])) + weighed(factors) + weighed(sl.expm(STACK(x) - 2))


def fitted(x):
    solution, sums, rank, _ = la.lstsq(TALL(x), Y[:9])
    return weighed(solution) + sums[0] * rank


OBJECTIVES = {f.__name__: f for f in (factored, eliminated, overwritten, branching, stacks, fitted)}
OBJECTIVES |= {
    "eigh": lambda x: weighed(la.eigh(SMALL(x), "U").eigenvectors),
    "svd": lambda x: weighed(la.svd(TALL(x), False).U) + weighed(la.svd(TALL(x), False).Vh),
    "qr": lambda x: weighed(sl.qr(TALL(x))[0]) + weighed(la.qr(TALL(x), "r")),
    "deficient": lambda x: weighed(la.pinv(TALL(x)[:, :2] @ SMALL(x)[:2], 1e-12)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_value_gradient_and_hessian_product(name):
    assert calls(check(OBJECTIVES[name]).program(Kind.OBJ).body)


TURN = la.qr(RANDOM.normal(size=(4, 4)))[0]
REPEATED, ZERO = (moving(4, 4, start=TURN * d @ TURN.T) for d in ([1, 1, 1, 2], [0, 0, 0, 0]))


def logarithm(x):
    w, v = la.eigh(REPEATED(x))
    return weighed(v * np.log(w) @ v.T)


def polar(x):
    u, _, vh = la.svd(REPEATED(x))
    return weighed(u @ vh)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(la.eigvalsh(REPEATED(x))).sum() + np.cos(la.svdvals(ZERO(x))).sum(),
        logarithm,
        polar,
    ],
)
def test_repeated_values_give_the_limit(f):
    check(f, np.zeros(2))


def test_a_matrix_that_is_not_definite_shortens_the_step():
    direction = np.diag(np.linspace(1, 2, 12))

    def f(x):
        return 50 * x[0] - np.log(np.diag(la.cholesky(x[0] * direction))).sum()

    model = mp.Model(f, [4.0])
    assert np.isnan([model.obj([0.0]), model.obj([-1.0])]).all()
    result = mp.minimize(f, [4.0])
    assert result.success and result.x == pytest.approx(6 / 50)


@pytest.mark.parametrize("n", [3, 12])
def test_a_singular_system_gives_nan(n):
    kernel = compiled(lambda x: np.exp(-la.solve(np.diag(x), np.ones(n))[0]), n)
    assert np.isnan(run(kernel.kernel(Kind.OBJ, FLOAT64, False), np.arange(n))[0][VALUE])


def test_lapack_never_sees_nan(capfd):
    code = compiled(lambda x: la.svdvals(SMALL(x))[0] + la.eigvalsh(SMALL(x))[0])
    for bad in (np.nan, np.inf):
        assert np.isnan(run(code.kernel(Kind.OBJ, FLOAT64, False), [bad, 1])[0][VALUE])
    assert capfd.readouterr() == ("", "")


def test_missing_rows_stay_out_of_the_gradient():
    data, w = RANDOM.normal(size=(300, 12)), RANDOM.normal(size=144)
    data[7, 3] = np.nan
    code = compiled(lambda x: np.nansum((data @ x.reshape(12, 12)) ** 2), 144)
    kept = np.delete(data, 7, 0)
    g = run(code.kernel(Kind.OBJ_GRAD, FLOAT64, False), w)[1]
    assert g == pytest.approx((2 * kept.T @ kept @ w.reshape(12, 12)).ravel())


def test_products_and_solves_keep_their_bounds():
    tall, y = RANDOM.normal(size=(400, 10)).astype("f4") / 20, np.arange(10.0)
    wide = tall.astype(float)

    def f(x):
        a = wide.T @ (x[0] * wide) + x[1] * np.eye(10)
        return y @ la.solve(a, y) + la.slogdet(a)[1] + np.log(np.diag(la.cholesky(a))).sum()

    def exact(p, q):
        a = p * gram + q * mpmath.eye(10)
        return mpmath.fdot(y, mpmath.lu_solve(a, y)) + 1.5 * mpmath.log(mpmath.det(a))

    with mpmath.workdps(30):
        gram = mpmath.matrix(wide.T.tolist()) * mpmath.matrix(wide.tolist())
        value, *slopes = (mpmath.diff(exact, (1, 0.5), k) for k in ((0, 0), (1, 0), (0, 1)))
    out, g = run(compiled(f).kernel(Kind.OBJ_GRAD, FLOAT32, True), [1, 0.5], fmt=FLOAT32)
    assert abs(out[VALUE] - value) <= out[VALUE_ERROR] < 1e-3 * value
    assert la.norm(g - np.array(slopes, float)) <= out[GRAD_ERROR] < 1e-3 * la.norm(g)


@pytest.mark.parametrize("function", [la.eigvalsh, la.svdvals, la.qr, la.pinv, sl.expm])
def test_what_has_no_bound_is_refused_by_name(function):
    code = compiled(lambda x: np.sum(function(SMALL(x))[0]))
    with pytest.raises(NoBound, match=function.__name__):
        code.kernel(Kind.OBJ_GRAD, FLOAT64, True)
    assert code.programs.findings.least_bits == 32


def test_a_product_in_16_bits_rounds_its_operands_and_its_result():
    data, w = RANDOM.integers(-40, 40, (2, 32, 32)) / 4 + 2.0**-14
    code = compiled(lambda x: np.sum(data @ x.reshape(32, 32) % 1), 1024)
    exact = data.astype("f2").astype(float) @ w.astype("f2").astype(float)
    found = run(code.kernel(Kind.OBJ, FLOAT16, False), w.ravel(), fmt=FLOAT16)[0][VALUE]
    assert found == pytest.approx(np.sum(exact.astype("f2").astype(float) % 1), abs=1.5)
    assert abs(found - np.sum(exact % 1)) > 10 and code.programs.findings.least_bits == 0


def test_lapack_runs_in_float32():
    code = compiled(factored)
    low, high = (run(code.kernel(Kind.OBJ_GRAD, f, False), X, fmt=f)[1] for f in (FLOAT32, FLOAT64))
    assert low == pytest.approx(high, rel=1e-3) and code.programs.findings.least_bits == 32


def test_the_pattern_of_a_stack_is_its_blocks():
    code = compiled(lambda x: la.svdvals(x.reshape(-1, 2, 2))[:, 0].sum(), 40)
    assert (Structure(code).pattern.toarray() == np.kron(np.eye(10), np.ones((4, 4)))).all()


def test_gauss_newton_products_pass_through_calls():
    def residuals(x):
        return la.eigvalsh(la.inv(MEDIUM(x)))[:5] * 9 + la.cholesky(MEDIUM(x))[20, :5]

    structure = Structure(compiled(lambda x: np.sum(residuals(x) ** 2)))
    found = run(structure.squares_kernel(Kind.SQUARES_PRODUCT, FLOAT64), X, V)[1]
    assert found @ V == pytest.approx(2 * np.sum(slope(residuals, X) ** 2))


def test_a_few_elements_of_a_product_come_without_the_rest():
    def distances(x):
        gram = MEDIUM(x) @ MEDIUM(x).T
        squares = np.zeros(33)
        squares[:] = np.diag(gram)
        return np.sum(np.sqrt(squares[:, None] + squares - 2 * gram))

    assert not calls(check(lambda x: np.trace(MEDIUM(x) @ MEDIUM(x))).program(Kind.OBJ).body)
    found = run(compiled(distances).kernel(Kind.OBJ, FLOAT64, False), X)[0][VALUE]
    assert found == pytest.approx(distances(X), rel=1e-12)


def test_a_layer_computes_its_activation_once():
    code = check(lambda x: np.sum((np.tanh(MEDIUM(x) @ MEDIUM(x).T / 9) @ Y[:33]) ** 2))
    assert listing(optimize(code.program(Kind.OBJ_GRAD))).count("tanh") == 1


def test_a_product_with_data_is_still_a_linear_map():
    data, w = RANDOM.normal(size=(500, 9)), RANDOM.normal(size=90)
    code = compiled(lambda x: np.sum(np.tanh(data @ x.reshape(9, 10))), 90)
    inner, maps = Structure(code).linear_maps
    point = np.concatenate([w, *(each.matrix @ w[each.columns] for each in maps)])
    found = run(inner.compiled.kernel(Kind.OBJ, FLOAT64, False), point)[0][VALUE]
    assert len(maps) == 10 and found == pytest.approx(np.tanh(data @ w.reshape(9, 10)).sum())


def test_new_data_of_other_lengths_give_their_own_answer():
    def f(x, data, y):
        projected = data @ la.lstsq(data, y, rcond=1e-12)[0] + la.pinv(data * x[1])[0]
        return (x[0] - projected @ y) ** 2 + (x[1] - la.svdvals(data + x[0] * 0)[0]) ** 2

    for rows in (20, 20, 31):
        args = RANDOM.normal(size=(rows, 3)), RANDOM.normal(size=rows)
        result = mp.minimize(f, [1.0, 1.0], args, check=False)
        assert result.success and f(result.x, *args) < 1e-12


def test_cached_code_finds_lapack_in_a_new_process():
    source = """if True:
        import numpy as np, mpr2nb
        x = np.arange(4.0)
        print(mpr2nb.Model(lambda x: np.linalg.eigvalsh(np.diag(x))[-1], x).obj(x))
    """
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
        assert done.stdout == "3.0\n" and "BlackBox" not in done.stderr
