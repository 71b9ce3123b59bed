"""The formulas, worked by hand. tests/experiments/test_stability.py holds them against runs."""

import math

import numpy as np
import pytest

from clipax import analysis, schedules

STABILITY = {"learning_rate": 0.1, "max_norm": 1.0, "distance": 1.0, "mu": 0.5, "sigma": 1.0}
MINIBATCH = {
    "init_value": 2.0,
    "power": 0.75,
    "max_norm": 1.0,
    "distance": 1.5,
    "mu": 1.0,
    "sigma": 1.0,
    "second_moment": lambda distance: distance**2,
    "delta": 0.25,
}
POLYNOMIAL = {
    "init_value": 0.5,
    "power": 0.75,
    "scale": 0.5,
    "distance": 1.0,
    "mu": 1.0,
    "degree": 2,
    "l0": 1.0,
    "l1": 1.0,
    "noise_moment": 4.0,
}
STATIONARITY = {
    "learning_rate": 0.5,
    "nu": 1,
    "max_norm": 2,
    "initial_gap": 3,
    "lipschitz": 1,
    "rho": 1,
}


def test_proposition_1():
    alpha = schedules.power_decay(1.0, 1)
    settings = {"learning_rate": alpha, "max_norm": schedules.growing_threshold(3.0, alpha)}
    bound = analysis.stability_bound(3, **STABILITY | settings)
    np.testing.assert_allclose(bound, 1 + 10 * np.array([0, 1, 3 / 2, 11 / 6]), 1e-6)


def test_theorem_2():
    # α = 2/8, ϱ = 1/(1 + 3), η = 8.
    bound = analysis.minibatch_bound(16, **MINIBATCH)
    assert bound == pytest.approx((16, 0.5 - 0.25 * 2 / 2.25, 0.25, 4))


def test_theorem_3():
    # The fourth moment is 16 + (1 + 4)·16 = 96, the second 4 + (1 + 2)·4 = 16.
    constant = 0.25 * (8 * 97 + 17)
    bound = analysis.polynomial_bound(10**5, **POLYNOMIAL)
    first = 0.5 + constant
    np.testing.assert_allclose(bound[:3], [1, first, (1 - 0.5 * 2**-0.75) * first + constant / 2])
    assert bound[-1] == pytest.approx(constant / 0.5 * 10**-1.25, 0.05)  # Chung's lemma


def test_theorem_4_and_its_closing_simplification():
    # ξ = 4 and C = 12 + 3.
    assert analysis.stationarity_bound(4, **STATIONARITY) == pytest.approx(12 + 2 + 15)
    bound = analysis.stationarity_bound(10**6, **STATIONARITY | {"learning_rate": 1e-3})
    assert bound == pytest.approx(8 * (3 + 4) / math.sqrt(10**6), 1e-3)


@pytest.mark.parametrize(
    ("bound", "settings", "name", "value"),
    [
        (analysis.stability_bound, STABILITY, "max_norm", np.inf),
        (analysis.stability_bound, STABILITY, "mu", 0),
        (analysis.stability_bound, STABILITY, "learning_rate", lambda k: 1.0 - k),
        (analysis.minibatch_bound, MINIBATCH, "power", 0.5),
        (analysis.minibatch_bound, MINIBATCH, "delta", 1),
        (analysis.minibatch_bound, MINIBATCH, "init_value", 4.5),
        (analysis.minibatch_bound, MINIBATCH | {"init_value": 1e-3}, "steps", 16),
        (analysis.polynomial_bound, POLYNOMIAL, "power", 0.6),
        (analysis.polynomial_bound, POLYNOMIAL, "degree", 1),
        (analysis.stationarity_bound, STATIONARITY, "max_norm", 1.9),
        (analysis.stationarity_bound, STATIONARITY, "nu", 2),
        (analysis.stationarity_bound, STATIONARITY, "smoothing", 0.6),
        (analysis.stationarity_bound, STATIONARITY, "learning_rate", lambda k: 0.1 + k),
    ],
)
def test_each_bound_checks_its_conditions(bound, settings, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        bound(**{"steps": 16, **settings, name: value})
