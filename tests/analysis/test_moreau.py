import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import clipax
from clipax import analysis, problems


def assert_certified(found, exact, tolerance, most_error):
    miss = np.abs(found.norm - exact)
    assert (miss <= found.error + 1e-4 * (1 + exact)).all()
    assert (miss <= tolerance * (1 + exact)).all()
    assert (found.error <= most_error * (1 + exact)).all()


def test_the_l1_norm_has_hubers_gradient():
    problem = problems.from_data(problems.absolute_loss, (3 * np.eye(3), np.zeros(3)), np.zeros(3))
    points = np.random.default_rng(0).normal(size=(4, 5, 3))
    found = analysis.moreau_gradient_norm(problem, points, rho=0, smoothing=0.5)
    assert_certified(found, np.linalg.norm(np.clip(points / 0.5, -1, 1), axis=-1), 2e-3, 0.06)


def test_phase_retrieval_in_one_dimension():
    """The proximal point of |y² - 1| at λ = 1/4 is 2x, the kink 1, or 2x/3."""
    problem = problems.from_data(problems.phase_retrieval_loss, ([[1.0]], [1.0]), [0.0])
    x = np.linspace(0, 4, 17)
    exact = 4 * np.abs(x - np.where(x < 0.5, 2 * x, np.where(x < 1.5, 1, 2 * x / 3)))
    assert_certified(analysis.moreau_gradient_norm(problem, x[:, None], rho=2), exact, 3e-3, 0.15)


def test_an_ill_conditioned_quadratic_over_a_pytree():
    def loss(p, _):
        return (p["a"] ** 2 + 300 * jnp.sum(p["b"] ** 2)) / 2

    problem = problems.from_data(loss, [0.0], {"a": 0.0, "b": np.zeros(1)})
    found = analysis.moreau_gradient_norm(problem, {"a": 2.0, "b": [1.0]}, rho=0, smoothing=1)
    assert_certified(found, np.hypot(2 / 2, 300 / 301), 1e-3, 1e-2)


def test_exponential_growth():
    x = np.array([0.0, 1.0, 30.0])
    exact = [p - optimize.brentq(lambda y, p=p: np.sinh(y) + y - p, -1, 31) for p in x]
    found = analysis.moreau_gradient_norm(problems.exponential(), x, rho=0, smoothing=1)
    assert_certified(found, np.array(exact), 1e-4, 1e-3)


def test_a_diverged_point_is_nan_not_stationary():
    found = analysis.moreau_gradient_norm(
        problems.exponential(), [np.nan, 1e3, 0], rho=0, smoothing=1
    )
    assert not np.isfinite(found.norm[:2]).any()


def test_weak_convexity_is_the_curvature_at_zero():
    a = np.random.default_rng(0).normal(size=(30, 4))
    hessian = jax.hessian(lambda x: jnp.abs((a @ x) ** 2 - 1).mean())(jnp.zeros(4))
    assert analysis.weak_convexity(a) == pytest.approx(-np.linalg.eigvalsh(hessian)[0], 1e-5)


def test_stationarity_as_a_metric():
    problem = problems.phase_retrieval(m=30, n=3, p_fail=0)
    metric = analysis.stationarity(lambda s: analysis.weak_convexity(s.instance["a"]))
    result = clipax.run(
        problem, optax.sgd(0.02), jax.random.key(4), epochs=2, metrics={"s": metric}
    )
    a, b = (np.float64(problem.instance(4)[name]) for name in "ab")
    x, rho = np.float64(result.params), 2 * np.linalg.eigvalsh(a.T @ a / 30)[-1]
    prox = optimize.minimize(
        lambda y: np.abs((a @ y) ** 2 - b).mean() + rho * np.sum((y - x) ** 2),
        x,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    ).x
    exact = 2 * rho * np.linalg.norm(prox - x)
    found = analysis.MoreauGradient(result.metrics["s.norm"][-1], result.metrics["s.error"][-1])
    assert_certified(found, exact, 3e-3, 0.05)
    assert_certified(analysis.moreau_gradient_norm(problem, x, rho=rho, seed=4), exact, 3e-3, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 0}, "smoothing has no default"),
        ({"rho": 2, "smoothing": 0.5}, "smoothing.*0.5"),
        ({"rho": 1, "points": np.zeros((3, 2))}, r"points has the shapes \[\(3, 2\)\]"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        analysis.moreau_gradient_norm(
            problems.phase_retrieval(n=3), **{"points": np.zeros(3), **options}
        )
