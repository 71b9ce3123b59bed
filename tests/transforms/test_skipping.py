import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from hypothesis import given
from hypothesis import strategies as st

import clipax
from clipax import thresholds
from tests import transformer
from tests.helpers import SAMPLES, scan_updates

INNER, PARAMS = optax.adamw(optax.linear_schedule(0.1, 0.01, 9), weight_decay=0.1), jnp.ones(2)
OUTER = clipax.skip_spikes(INNER, lambda k: 5.0 + k)
INNER_STEP, OUTER_STEP = jax.jit(INNER.update), jax.jit(OUTER.update)


@given(st.lists(st.sampled_from([0, 0.5, 1.3, 2.5, 1e30, np.inf, np.nan]), max_size=12))
def test_it_is_the_inner_optimizer_on_the_steps_that_it_keeps(sizes):
    state, inner, spikes = OUTER.init(PARAMS), INNER.init(PARAMS), 0
    for k, size in enumerate(sizes):
        gradient = jnp.array([3 * size, 4 * size], "float32")
        update, after = OUTER_STEP(gradient, state, PARAMS)
        if 5 * size <= 5 + k:
            expected, inner = INNER_STEP(gradient, inner, PARAMS)
            chex.assert_trees_all_close((update, after.inner_state), (expected, inner), rtol=1e-5)
        else:
            assert update.tolist() == [0, 0]
            chex.assert_trees_all_equal(after.inner_state, state.inner_state, strict=True)
            spikes += np.isfinite(size)
        state = after
    assert clipax.clip_stats(state)[2:] == (spikes, np.sum(~np.isfinite(sizes)))


def test_extra_arguments_keys_and_other_leaves():
    polyak = clipax.skip_spikes(optax.polyak_sgd(), 10.0)
    assert polyak.update(4.0, polyak.init(0.0), 0.0, value=2.0)[0] == pytest.approx(-0.5)
    noisy = clipax.skip_spikes(optax.add_noise(1.0, 0.0, 0), 1.0)
    assert (
        noisy.update(9.0, noisy.init(0.0))[1].inner_state.rng_key
        == noisy.init(0.0).inner_state.rng_key
    )
    plain = clipax.skip_spikes(optax.identity(), 1.0)
    tree = {
        "half": jnp.ones(4, jnp.bfloat16),
        "none": None,
        "float0": np.zeros(1, jax.dtypes.float0),
    }
    update = plain.update(tree, plain.init(tree))[0]
    assert (update["half"].dtype, update["half"].tolist(), update["none"]) == (
        jnp.bfloat16,
        [0] * 4,
        None,
    )


@pytest.mark.parametrize("rule", [thresholds.zscore(), thresholds.quantile(0.9, 100)])
@pytest.mark.parametrize("rise", [3, 1e4])
def test_a_lasting_rise_does_not_stop_training(rule, rise):
    norms = np.random.default_rng(0).uniform(0.8, 1.2, 300) * np.where(
        np.arange(300) < 150, 1, rise
    )
    updates, _ = scan_updates(clipax.skip_spikes(optax.sgd(1.0), rule), np.float32(norms))
    assert updates[150] == 0
    assert np.mean(updates[180:] != 0) > 0.75


def test_derivatives_bad_arguments_and_finding_things_in_the_state():
    def total(rate, max_norm=5.0):
        return scan_updates(
            clipax.skip_spikes(optax.sgd(rate), max_norm), jnp.array([1, np.nan, 9, 2])
        )[0].sum()

    assert jax.grad(total)(0.1) == -3
    assert np.isnan(jax.jit(total)(0.1, -1.0))
    with pytest.raises(TypeError, match="inner must be an optax transformation"):
        clipax.skip_spikes(optax.adam, 1.0)
    assert optax.tree.get(clipax.skip_spikes(optax.adam(0.1), 1.0).init(0.0), "count") == 0
    with pytest.raises(ValueError, match=r"opt_state\.stats\) or .*inner_state\[0\]\)"):
        clipax.clip_stats(clipax.skip_spikes(clipax.clipped_sgd(0.1, 1.0), 9.0).init(0.0))


def test_the_moments_are_updated_in_place():
    optimizer, params = (
        clipax.skip_spikes(optax.adamw(0.1), 1.0),
        [jax.ShapeDtypeStruct((512, 512), "float32")] * 4,
    )

    def step(params, state, gradient):
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    compiled = (
        jax.jit(step, donate_argnums=(0, 1))
        .lower(params, jax.eval_shape(optimizer.init, params), params)
        .compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 512 * 512


def test_a_stored_state_goes_on():
    optimizer = clipax.skip_spikes(optax.sgd(1.0, 0.5), 5.0)
    # After the gradients 2 and 9.
    stored = (SAMPLES / "skip-spikes-state-v1.msgpack").read_bytes()
    update, state = optimizer.update(3.0, serialization.from_bytes(optimizer.init(0.0), stored))
    assert (update, state.num_updates, clipax.clip_stats(state).num_clipped) == (-4, 3, 1)


def test_a_transformer_shrugs_off_corrupted_batches():
    tokens, params = transformer.batches(201, 16), transformer.start()

    @jax.jit
    def train(max_norm, corrupted):
        optimizer = clipax.skip_spikes(optax.adamw(3e-3), max_norm)

        def step(carry, given):
            batch, bad = given
            # A corrupted batch runs backwards, with a weight that has lost its scale.
            batch, weight = jnp.where(bad, batch[:, ::-1], batch), jnp.where(bad, 1e4, 1)
            gradient = jax.grad(lambda x: weight * transformer.loss(x, batch))(carry[0])
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        bad = corrupted & (np.arange(200) % 50 == 10)
        end = jax.lax.scan(step, (params, optimizer.init(params)), (tokens[1:], bad))[0][0]
        return transformer.loss(end, tokens[0])

    # With no threshold nothing is skipped, so that is plain AdamW.
    clean = float(train(np.inf, False))
    assert train(20.0, True) == pytest.approx(clean, abs=0.02)
    assert train(np.inf, True) > clean + 0.5
