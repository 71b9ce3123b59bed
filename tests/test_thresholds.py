import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import clipax
from clipax import thresholds
from tests.helpers import TRANSFORMS, scan_updates

RULES = [thresholds.quantile(0.5, 7), thresholds.zscore(warmup=5)]
SPIKY = np.float32(np.random.default_rng(0).lognormal(0, 0.2, 150))
SPIKY[10::17] *= 40


def clipped(rule, norms, **options):
    return scan_updates(clipax.clip_by_global_norm_per_step(rule, **options), jnp.float32(norms))


def zclip(norms, z, decay, warmup):
    norms = np.float64(norms)
    out, m, v = list(norms[:warmup]), norms[:warmup].mean(), norms[:warmup].var()
    for norm in norms[warmup:]:
        s = (norm - m) / (np.sqrt(v) + 1e-6)
        out.append(t := m + z**2 * np.sqrt(v) / s if s > z else norm)
        m = decay * m + (1 - decay) * t
        v = decay * v + (1 - decay) * (t - m) ** 2
    return np.array(out)


@jax.jit
def quantiles(q, norms):
    return clipped(thresholds.quantile(q, 7), norms)[1].max_norm


@given(
    st.floats(0, 1, width=32, allow_subnormal=False),
    st.lists(st.sampled_from([0.0, 1.0]) | st.floats(2**-10, 2**10), min_size=20, max_size=20),
)
def test_quantile_is_numpys_over_the_window(q, norms):
    expected = [np.quantile(norms[max(k - 6, 0) : k + 1], q) for k in range(20)]
    np.testing.assert_allclose(quantiles(q, np.float32(norms)), expected, 1e-5, 1e-6 * max(norms))


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e30])
def test_zscore_follows_its_rule_at_any_scale(scale):
    out, stats = clipped(thresholds.zscore(2.5, 0.9, 5), scale * SPIKY)
    expected = zclip(scale * SPIKY, 2.5, 0.9, 5)
    np.testing.assert_allclose(out, expected, 1e-4)
    assert stats.num_clipped[-1] == np.sum(expected < scale * SPIKY) >= 9


@pytest.mark.parametrize("start", [np.zeros(60), np.ones(60), 1 + 1e-6 * SPIKY[:60], SPIKY / 100])
def test_zscore_is_never_pinned(start):
    later = 5 + np.random.default_rng(1).normal(0, 0.3, 500)
    out, _ = clipped(thresholds.zscore(), np.concatenate([start, later, [500]]))
    assert np.median(out[-50:]) == pytest.approx(5, rel=0.1)
    assert out[-1] < 7


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_takes_them_also_with_injected_hyperparams(name, rule):
    make, _ = TRANSFORMS[name]
    updates, stats = scan_updates(make(rule), SPIKY)
    assert np.abs(updates).max() < 3
    assert stats.num_clipped[-1] >= 9
    injected = optax.inject_hyperparams(lambda max_norm: make(max_norm), hyperparam_dtype=float)
    np.testing.assert_allclose(scan_updates(injected(rule), SPIKY)[0], updates, 1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_skipped_gradients_leave_no_trace(rule):
    at = [0, 3, 40, 40]
    out, _ = clipped(rule, np.insert(SPIKY, at, [np.nan, np.inf] * 2), skip_nonfinite=True)
    np.testing.assert_allclose(out, np.insert(clipped(rule, SPIKY)[0], at, 0), 1e-6)


def test_arguments_can_be_mapped_and_differentiated():
    def total(z, decay):
        return clipped(thresholds.zscore(z, decay, 5), SPIKY)[0].sum()

    z, decay, h = np.array([2.0, 3.0]), np.array([0.9, 0.97]), 1e-6
    values, slopes = jax.vmap(jax.value_and_grad(total, (0, 1)))(z, decay)
    for i in range(2):
        base = zclip(SPIKY, z[i], decay[i], 5).sum()
        moved = [zclip(SPIKY, z[i] + a, decay[i] + b, 5).sum() for a, b in np.eye(2) * h]
        assert values[i] == pytest.approx(base, 1e-5)
        np.testing.assert_allclose(np.array(slopes)[:, i], (np.array(moved) - base) / h, 1e-2)
    norms = jnp.array([1.0, 3.0, 7.0])
    assert jax.grad(lambda q: quantiles(q, norms)[-1])(0.75) == pytest.approx(8)


@pytest.mark.parametrize("make", [thresholds.quantile, lambda x: thresholds.zscore(decay=x)])
def test_traced_arguments_out_of_range_give_nan(make):
    assert np.isnan(jax.jit(lambda x: clipped(make(x), SPIKY)[0])(1.5)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: thresholds.quantile(90), "q.*90.*0.9"),
        (lambda: thresholds.quantile(0.5, 0), "window.*0"),
        (lambda: thresholds.zscore(z=0), "z .*0"),
        (lambda: thresholds.zscore(decay=1), "decay.*1"),
        (lambda: thresholds.zscore(warmup=0), "warmup.*0"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
