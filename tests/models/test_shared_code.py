"""Captures of the same outline share their kernels, and nothing else."""

import gc
import weakref

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._models import compiled

X = np.array([0.3, -1.2, 0.8])


def gathered(x, a, b, where, c):
    return np.sum(a * x[where] ** 2 - b * x[where]) * c


def test_new_data_generate_nothing_and_are_not_kept(monkeypatch):
    random, where = np.random.default_rng(0), np.array([0, 2, 1, 2] * 10)
    mp.Model(gathered, X, args=(*random.normal(size=(2, 40)), where, 1.7)).obj(X)
    monkeypatch.setattr(compiled, "generate", lambda *args: pytest.fail("it generated code"))
    args = random.normal(size=40), random.normal(size=40), where[::-1].copy(), 1.7
    assert mp.Model(gathered, X, args=args, check=False).obj(X) == pytest.approx(gathered(X, *args))
    monkeypatch.undo()
    args = random.normal(size=41), random.normal(size=41), np.arange(41) % 3, 1.7
    mp.Model(gathered, X, args=args)
    alive = weakref.ref(args[0])
    del args
    gc.collect()
    assert alive() is None


def test_whatever_else_differs_is_noticed():
    a, b, where = np.linspace(1, 2, 40), np.linspace(3, 5, 40), np.arange(40) % 3
    for args in (
        (a, b, where, 1.7),
        (a, a, where, 1.7),
        (b, a, where, 1.7),
        (a, b, where, -1.7),
        (a, b, where - 2, 1.7),
        (a, (b * 300).astype(int), where, 1.7),
        (a, b.astype(int), where, 1.7),
    ):
        model = mp.Model(gathered, X, args=args, check=False)
        assert model.obj(X) == pytest.approx(gathered(X, *args), rel=1e-13)
