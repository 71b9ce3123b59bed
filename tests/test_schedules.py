import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from clipax import schedules

K = np.arange(200)


@pytest.mark.parametrize("power", [0, 0.5, 0.75, 1])
def test_power_decay(power):
    expected = 3.0 * (K + 1.0) ** -power
    np.testing.assert_allclose(schedules.power_decay(3.0, power)(K), expected, 1e-6)
    traced = jax.jit(lambda a, p: schedules.power_decay(a, p)(K))(3.0, power)
    np.testing.assert_allclose(traced, expected, 1e-6)


def test_power_decay_at_the_last_count():
    assert schedules.power_decay(1.0)(jnp.int32(2**31 - 1)) == pytest.approx(2**-15.5)


def test_growing_threshold():
    schedule = schedules.growing_threshold(2.0, schedules.power_decay(4.0))
    np.testing.assert_allclose(schedule(K), (K + 1) ** 0.25, 1e-6)
    assert schedules.growing_threshold(1.0, optax.linear_schedule(0, 1, 5))(0) == np.inf
    assert jax.grad(lambda a: schedules.growing_threshold(np.inf, a)(0))(0.1) == 0


def test_coupled_momentum_reads_the_step_before_and_stays_valid():
    schedule = schedules.coupled_momentum(2.0, schedules.power_decay(1.0))
    np.testing.assert_allclose(schedule(K[1:]), np.maximum(1 - 2 / np.sqrt(K[1:]), 0), atol=1e-6)
    assert schedule(0) == 0
    assert 0.999 < schedules.coupled_momentum(1.0, 1e-20)(5) < 1


def test_growing_batch_is_exact_at_whole_reciprocals():
    k = np.arange(5000)
    schedule = schedules.growing_batch(schedules.power_decay(1.0), 60)
    assert schedule(k).tolist() == [min(math.isqrt(i) + 1, 60) for i in k.tolist()]
    assert schedules.growing_batch(schedules.power_decay(1.0, 1), 10**4)(k).tolist() == list(k + 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schedules.power_decay(-1.0), "init_value.*-1"),
        (lambda: schedules.power_decay(1.0, -0.5), "power.*-0.5"),
        (lambda: schedules.growing_threshold(0, 0.1), "scale.*0"),
        (lambda: schedules.coupled_momentum(1.0, np.nan), "learning_rate.*nan"),
        (lambda: schedules.growing_batch(0.1, 0), "max_size.*0"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
