"""Loops long enough to be blocked, rewritten and shared among threads."""

import numpy as np
import pytest
import scipy.sparse

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._compiler.codegen.layout import THREADS
from mpr2nb._native.kernel import Kind
from mpr2nb._native.machine_code import assembly, cpu

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

N = 600_600
RANDOM = np.random.default_rng(5)
PICKS = RANDOM.integers(0, N, N)
TALL = RANDOM.standard_normal((30_001, 60))
SPARSE = scipy.sparse.csr_array((RANDOM.random(N), (PICKS // 2, PICKS[::-1])), (N // 2, N))


def banded(x):
    return np.sum(np.sin(x[:-5] * x[1:-4] - x[5:]) * x[0]) + np.sum(x[2:] * x[-1])


def strided(x):
    return np.sum(np.sin(x[:-2:2] * x[1:-1:2] + x[2::2])) + np.sum(np.cos(x[::-1][1:] * x[:-1]))


def far_apart(x):
    third = x.size // 3
    return np.sum(np.sin(x[:third] * x[2 * third :])) + np.sum(np.sin(x[third:] * x[:-third]))


def sums_within_sums(x):
    return np.log(np.sum(np.exp(x[:-1] + np.sum(np.sin(x)) / N)))


def stored_then_reused(x):
    wave = np.sin(x)
    return np.sum(wave[1:] * wave[:-1]) + np.sum(np.cumsum(wave) ** 2) / N


def gathered(x):
    return np.sum(np.cos(x - x[PICKS] + x[np.arange(N) * 7 % N]))


def grid(x):
    u = x.reshape(600, -1)
    return np.sum(np.sqrt(1 + (u[1:, 1:] - u[:-1, 1:]) ** 2 + (u[1:, 1:] - u[1:, :-1]) ** 2))


def rows(x):
    return np.sum(np.tanh(TALL @ x[:60] + x[60]) ** 2)


def rows_stored(x):
    product = TALL @ x[:60]
    return np.sum(np.sin(product[1:] * product[:-1]))


def rows_in_sequence(x):
    state = np.mean(np.tanh(TALL @ x[60:120]))  # threads share these rows, but not the next
    for i in range(10_003):
        state = np.tanh(0.9 * state + TALL[i] @ x[:60] / 9)
    return state


def two_matrices(x):
    return np.sum(np.sin(TALL[:9001] @ x[:60]) * (TALL[-9001:] @ x[60:120]))


def rows_with_branches(x):
    z = TALL[:15_002] @ x[:60]
    return np.sum(np.where(np.exp(z).real > 1, np.log1p(np.exp(-z)), np.cos(z) * np.arange(15_002)))


def factors(x):
    return np.sum((x[:-420].reshape(-1, 7) @ x[-420:].reshape(-1, 7).T - TALL[:1500]) ** 2)


def all_pairs(x):
    return np.sum(np.sqrt(1 + (x[:900, None] - x[None, 100:1100]) ** 2))


def sparse(x):
    return np.sum(np.tanh(SPARSE @ x))


def complex_step(f, x, direction):
    return f(x + 1e-30j * direction).imag / 1e-30


# Each chunk may need its own copy of the gradient, so a long x would keep the rows on one thread.
SIZES = dict.fromkeys([banded, strided, far_apart, sums_within_sums, stored_then_reused, grid], N)
SIZES |= dict.fromkeys([rows, rows_stored, rows_in_sequence, two_matrices, rows_with_branches], 120)
SIZES |= {factors: 10_920, all_pairs: 1100, gathered: N, sparse: N}
SCATTERING = (factors, gathered, sparse)  # whose gradients would need too many copies


def thread_setting(model, kind):
    """The number that a kernel starts its threads from, or None if it has no code to."""
    arrays = model._kernel(kind, FLOAT64, False).owns[2]
    text = generate(model._objective._compiled.program(kind), FLOAT64, False)[0]
    return arrays[THREADS][0] if "pthread_create" in text else None


@pytest.mark.parametrize("f", SIZES)
def test_matches_numpy_with_any_number_of_threads(f, monkeypatch, capfd):
    x, direction = np.random.default_rng(0).uniform(-1, 1, (2, SIZES[f]))
    model, results = mp.Model(f, x, error="interval"), []
    for threads in (1, 2, 5):
        monkeypatch.setattr("mpr2nb._models.compiled.thread_count", lambda count=threads: count)
        results.append((model.obj(x), model.grad(x).tobytes()))
    assert thread_setting(model, Kind.OBJ) == 5
    assert thread_setting(model, Kind.GRAD) == (None if f in SCATTERING else 5)
    assert results[0] == results[1] == results[2]
    gradient = model.grad(x)
    assert model.obj(x) == pytest.approx(f(x), rel=1e-11)
    assert gradient @ direction == pytest.approx(complex_step(f, x, direction), rel=1e-9)
    low, relative = model.grad_with_error(x, "float32")
    exact = model.grad(x.astype(np.float32))
    assert np.linalg.norm(low - exact) <= relative * np.linalg.norm(low) < np.inf
    assert not capfd.readouterr().err  # LLVM has not complained of a hint


def test_threads_follow_numbas_setting(monkeypatch):
    import numba

    from mpr2nb._compiler.codegen.threads import thread_count

    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert thread_count() == 1
    finally:
        numba.set_num_threads(before)
    assert thread_count() == before


def test_huge_angles_are_still_right():
    x = np.linspace(-1, 1, 500)
    x[77] = 1e22
    model = mp.Model(lambda x: np.sum(np.sin(x)), x)
    assert model.grad(x) == pytest.approx(np.cos(x), abs=1e-15)


def test_an_error_in_one_thread_is_reported():
    def f(x):
        total = 0.0
        for i in range(N):
            total += np.sin(x[i + 1])
        return total

    with pytest.raises(IndexError, match="out of range"):
        mp.Model(f, np.ones(N)).obj(np.ones(N))


def chained(x):
    total = 0.0
    for i in range(len(x) - 1):
        total += 100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2
    return total


def generated(f, n):
    program = mp.Model(f, np.ones(n))._objective._compiled.program(Kind.OBJ_GRAD)
    return generate(program, FLOAT32, False)[0]


def test_code_does_not_grow_with_n():
    small, large = (generated(chained, n).count("\n") for n in (10**6, 10**7))
    assert small == large < 600


@pytest.mark.skipif("+avx2" not in cpu()[1], reason="reads AVX2 assembly")
def test_gradient_of_a_chain_is_vectorized_in_float32():
    lines = assembly(generated(chained, 10_000)).splitlines()
    assert any("vmovups\t%ymm" in line or "vmovups\t%zmm" in line for line in lines)
    assert not any("vmulpd" in line or "vmulsd" in line for line in lines)
