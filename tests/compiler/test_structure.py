"""The Hessian's pattern and the linear maps, against dense Hessians."""

import numpy as np
import pytest
from scipy import sparse, special

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT64
from mpr2nb._models.dense import dense_hessian
from mpr2nb._native.kernel import Kind

N = 60
random = np.random.default_rng(0)
X = random.uniform(0.5, 1.5, N)
EDGES = random.integers(0, N, (2, 80))
SPARSE = sparse.random_array((70, N), density=0.04, format="csr", rng=random)
A, Y = random.normal(size=(90, 12)), random.normal(size=90)


def stored(x):
    r = np.zeros(N)
    for i in range(N):
        r[i] = x[i] ** 2
        if i > 1:
            r[i] -= x[i - 2]
    return np.sum(r**2)


def recurrence(x):
    state = total = 0.0
    for value in x:
        state = np.tanh(state + value)
        total += state
    return total


def grid(x):
    u = x.reshape(6, 10)
    return np.sum(np.sqrt(1 + np.diff(u, axis=0)[:, 1:] ** 2 + np.diff(u, axis=1)[1:] ** 2))


@pytest.mark.parametrize(
    "f, slack",
    [
        (lambda x: np.sum(np.exp(x)) + np.sum(x), 1),
        (lambda x: np.sum((x[1:] - x[:-1] ** 2) ** 2), 1),
        (lambda x: np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2), 1),
        (lambda x: np.sum(x[:30] * x[30:]) + np.sum(x[:10] / x[50:]), 2),
        (lambda x: np.sum(np.cos(x[EDGES[0]] - 2 * x[EDGES[1]])), 1),
        (lambda x: np.sum(np.cosh(SPARSE @ x)), 1.2),
        (lambda x: np.sum(np.where(x[1:] > 1, x[:-1] * x[1:], x[1:] ** 3)), 3),
        (lambda x: np.sum(x.reshape(6, 10).sum(axis=1) ** 3), 1),
        (stored, 1.2),
        (grid, 1),
        (recurrence, np.inf),
        (lambda x: np.sum(np.sort(x) ** 2 * np.arange(N)), np.inf),
    ],
)
def test_pattern_holds_every_entry_and_few_more(f, slack):
    model = mp.Model(f, X)
    structure, nonzero = model._objective.structure(), model.hess(X) != 0
    pattern = np.ones((N, N), bool) if structure.pattern is None else structure.pattern.toarray()
    assert (
        pattern[nonzero].all() and pattern.sum() <= slack * (nonzero | np.eye(N, dtype=bool)).sum()
    )
    assert abs(np.subtract(*np.nonzero(nonzero))).max() <= structure.bandwidth


def test_a_band_shows_without_running_any_index():
    model = mp.Model(lambda x: np.sum((x[2:] - x[:-2] ** 2) ** 2), np.ones(10**6))
    assert model._objective.structure().bandwidth == 2


def used_twice(x):
    z = A @ x[:12]
    return np.sum(np.exp(z)) - Y @ z


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(np.logaddexp(0, Y * (A @ x[1:13] + x[0]))) + x @ x,
        lambda x: np.sum(((A @ x[:24:2] - Y) / x[1]) ** 2),
        lambda x: np.sum(special.logsumexp(A @ x.reshape(12, 5), axis=1)),
        lambda x, a=np.asfortranarray(A): np.sum(np.cosh(a @ x[:12])),  # noqa: B008
        lambda x: np.sum(np.cosh(x[:12] @ A.T)),
        used_twice,
    ],
)
def test_cut_program_gives_the_hessian_by_the_chain_rule(f):
    model, x = mp.Model(f, X / 9), X / 9
    inner, maps = model._objective.structure().linear_maps
    jacobian = np.vstack([np.eye(N), *(each.matrix @ np.eye(N)[each.columns] for each in maps)])
    hessian = dense_hessian(inner.compiled.kernel(Kind.HPROD, FLOAT64, False), jacobian @ x)
    assert jacobian.T @ hessian @ jacobian == pytest.approx(model.hess(x), abs=1e-8)
    assert any(each.matrix.shape == A.shape for each in maps)
