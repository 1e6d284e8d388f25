"""certify_minimum, against minimizers known to many digits."""

import mpmath
import numpy as np
import pytest

import mpr2nb as mp


def test_the_box_holds_the_true_minimizer():
    def f(x):
        return np.exp(x[0] / 1e-9) - 3e9 * x[0] + (x[1] - x[0] / 1e-9) ** 2 + x[2] ** 2

    box = mp.certify_minimum(mp.Model(f, [1e-9, 1, 1]), [1.0986e-9, 1.0986, 1e-7])
    with mpmath.workprec(200):
        z = mpmath.log(mpmath.mpf(3e9) * mpmath.mpf(1e-9))
        assert all(box.lower <= [z * mpmath.mpf(1e-9), z, 0]) and all(
            [z * mpmath.mpf(1e-9), z, 0] <= box.upper
        )
    assert box and (box.upper - box.lower < [1e-21, 1e-12, 1e-12]).all()


@pytest.mark.parametrize(
    "f, x, why",
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, [0, 0], "saddle"),
        (lambda x: (x[0] + x[1]) ** 2, [1, -1], "flat"),
        (lambda x: x[0] ** 4 + x[1] ** 2, [0, 0], "flat"),
        (lambda x: x @ x, [0.5, 0], "not near"),
        (lambda x: x @ x + abs(x[0]), [0, 0], "kink"),
        (lambda x: x @ x - 1e-3 * np.maximum(x[0] - 1e-300, 0), [0, 0], "kink"),
        (lambda x: x @ x + 0 * np.log(x[0] - 1), [0, 0], "domain"),
    ],
)
def test_what_is_not_a_strict_minimum_is_not_proved(f, x, why):
    proof = mp.certify_minimum(mp.Model(f, [2.0, 1.0]), x)
    assert not proof and why in proof.message and why in repr(proof)


def test_a_hand_written_gradient_is_not_trusted():
    model = mp.Model(lambda x: x @ x, [1.0], grad=lambda x: 2 * x - 2)
    assert not mp.certify_minimum(model, [1.0]) and mp.certify_minimum(model, [0.0])


def test_a_large_model_is_refused():
    with pytest.raises(ValueError, match="2,000 variables"):
        mp.certify_minimum(mp.Model(lambda x: x @ x, np.ones(2001)), np.zeros(2001))
