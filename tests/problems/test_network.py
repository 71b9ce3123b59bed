import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import clipax
from clipax import problems
from clipax.problems.cifar import crop_and_flip
from clipax.problems.resnet import ResNet18
from tests.helpers import sweep

X = np.random.default_rng(0).normal(3, 1, (130, 4))
Y = (X[:, 0] > X[:, 1]).astype(int)
LOSS = optax.softmax_cross_entropy_with_integer_labels


class Model(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(x)
        return nn.Dense(2)(nn.Dropout(0.05, deterministic=not train)(x))


def test_a_model_with_state_randomness_and_held_out_data():
    problem = problems.from_flax(
        Model(),
        LOSS,
        (X[:100], Y[:100]),
        (X[100:], Y[100:]),
        metrics={"accuracy": lambda logits, labels: logits.argmax(-1) == labels},
        weight_decay=1e-2,
        eval_batch_size=7,
    )
    result = sweep(
        problem,
        lambda step: clipax.clipped_sgd(step, 1.0),
        {"step": [0.2, 0.4]},
        seeds=2,
        epochs=15,
        batch_size=25,
        reshuffle=True,
    )
    last = result.isel(epoch=-1)
    assert (last["test_accuracy"] > 0.85).all()

    one = {name: np.float64(x) for name, x in last.isel(step=0, seed=1).items()}
    mean, variance = (one[f"model_state.batch_stats.BatchNorm_0.{n}"] for n in ("mean", "var"))
    np.testing.assert_allclose(mean, X[:100].mean(0), atol=0.15)
    hidden = (X - mean) / np.sqrt(variance + 1e-5) * one["params.BatchNorm_0.scale"]
    logits = (hidden + one["params.BatchNorm_0.bias"]) @ one["params.Dense_0.kernel"]
    logits += one["params.Dense_0.bias"]
    losses = np.logaddexp(*logits.T) - logits[np.arange(130), Y]
    penalty = 5e-3 * sum(np.sum(x**2) for name, x in one.items() if name.startswith("params"))
    expected = [losses[100:].mean(), losses[:100].mean(), losses[:100].mean() + penalty]
    np.testing.assert_allclose([one["test_loss"], one["train_loss"], one["loss"]], expected, 1e-4)


def test_every_step_gets_fresh_randomness():
    problem = problems.from_flax(
        nn.Dense(1, use_bias=False, kernel_init=nn.initializers.zeros),
        lambda out, _: out[:, 0],
        (np.zeros((20, 400)), np.zeros(20)),
        augment=lambda key, x: jax.random.normal(key, x.shape),
    )
    walk = clipax.run(problem, optax.sgd(1.0), jax.random.key(0), epochs=5).params["kernel"]
    assert walk.std() == pytest.approx(100**0.5, 0.1)


def test_bad_arguments():
    with pytest.raises(TypeError, match="model must be"):
        problems.from_flax(Model, LOSS, (X, Y))
    with pytest.raises(TypeError, match="train must be a pair"):
        problems.from_flax(Model(), LOSS, X)
    averaged = problems.from_flax(Model(), lambda *args: LOSS(*args).mean(), (X, Y))
    with pytest.raises(ValueError, match="loss must return one number for each"):
        sweep(averaged, optax.sgd(0.1), seeds=1, epochs=1)


def test_resnet18_has_the_published_number_of_parameters():
    variables = jax.eval_shape(
        lambda: ResNet18().init(jax.random.key(0), jnp.ones((1, 32, 32, 3)), False)
    )
    assert sum(x.size for x in jax.tree.leaves(variables["params"])) == 11_173_962


def test_augmentation_gives_every_shift_and_mirror_and_nothing_else():
    image = np.random.default_rng(0).integers(1, 256, (32, 32, 3), "uint8")
    padded = np.pad(image, ((4, 4), (4, 4), (0, 0)))
    crops = [padded[i : i + 32, j : j + 32] for i in range(9) for j in range(9)]
    out = np.asarray(jax.jit(crop_and_flip)(jax.random.key(0), np.stack([image] * 2000)))
    assert {x.tobytes() for x in out} == {x.tobytes() for c in crops for x in (c, c[:, ::-1])}
