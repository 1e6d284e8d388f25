"""Drawn calls of dense linear algebra, with the fields of `drawn_calls`."""

import numpy as np
from drawn_lines import each, lines

_BLOCK = np.eye(17) + np.random.default_rng(0).normal(size=(17, 17)) / 12


def large(q):
    """Of 34 to 85 rows, so that BLAS and LAPACK get it."""
    return np.kron(q, _BLOCK)


def definite(q):
    return q @ q.T + np.diag(np.arange(len(q)) / 3)


def tall(q):
    return np.vstack((q, np.cos(q), q.T * q))


def stack(q):
    return np.array([q, q.T * 2, q + np.eye(len(q)) / 7])


ALGEBRA = [
    *each("np.linalg.@@(stack({q}))", "inv det eigvalsh svdvals pinv cond matrix_norm trace"),
    *each("np.linalg.@@(stack({q})) * 1.0", "diagonal matrix_transpose"),
    *each("scipy.linalg.@@({q})", "expm eigvalsh svdvals pinv pinvh"),
    *each("np.linalg.@@(large({q}))[0, :9]", "inv pinv"),
    *each("np.linalg.@@(tall({q}))[{k} % 2]", "qr svd"),
    *each("scipy.linalg.@@(tall({q}).T)[-1]", "qr svd"),
    *each("np.linalg.norm(tall({q}), @@)", "2 -2 1 np.inf 'nuc'"),
    *lines("""
    (large({q}) @ large({q}).T)[{k}]
    np.einsum('ji,kj->ki', large({q}), large({q}))[:, {k}]
    np.matrix_transpose(stack({q})) @ {q}
    np.diagonal(stack({q}), {k} - 2, 2, 1) * 1.0
    np.linalg.slogdet(large({q}))[{k} % 2] + np.linalg.slogdet(stack({q})).logabsdet
    np.linalg.det(large({q}) / 2)
    np.linalg.cholesky(definite(large({q})), upper={k} > 1)[{k}]
    U = large({q}) | T = np.linalg.solve(U, U[:{k}].T + 1)[:9]
    np.linalg.solve(stack({q}), {q}[0])
    U = large({q}) | T = scipy.linalg.solve(U, U[0], transposed=True)
    scipy.linalg.solve(definite({q}), {q}, lower={k} > 1, assume_a='pos')
    scipy.linalg.solve({q}, {q}, assume_a='sym')
    U = large({q}) | T = scipy.linalg.cho_solve(scipy.linalg.cho_factor(definite(U)), U[1])
    U = definite(large({q})) | T = scipy.linalg.solve_triangular(U, U[0], {k} - 1, {k} > 1)
    scipy.linalg.solve_triangular({q}, {q}, unit_diagonal=True)
    np.linalg.eigh({q}, 'U').eigenvectors
    scipy.linalg.eigh({q}, definite({q}))[{k} % 2]
    scipy.linalg.eigh({q}, subset_by_index=[0, 1])[1] ** 2
    np.linalg.svd(stack({q}), full_matrices=False).Vh
    np.linalg.qr(stack({q}), 'r')
    np.linalg.lstsq(tall({q}), tall({q})[::-1])[{k}]
    scipy.linalg.lstsq(tall({q}), np.sin(tall({q})[:, 0]))[{k} - 1]
    np.linalg.lstsq(tall({q}).T, {q})[0]
    """),
]

GROUPS = {"algebra": ALGEBRA}
NAMES = {thing.__name__: thing for thing in (large, definite, tall, stack)}
