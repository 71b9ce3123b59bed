"""The sweeps and optimizers of which `tests/samples` keeps checkpoints and states."""

import flax.linen as nn
import numpy as np
import optax

import clipax
from clipax import analysis, problems, schedules, thresholds
from tests.helpers import heavy_ball

A = (np.arange(36).reshape(12, 3) * 7 % 11 - 5) / 4
B = A @ [1.0, -2.0, 0.5] + 0.125


def squared(x, example):
    return (example[0] @ x - example[1]) ** 2


class Model(nn.Module):
    rate: float = 0.25

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(nn.Dense(4, False)(x))
        return nn.Dense(1)(nn.Dropout(self.rate, deterministic=not train)(nn.tanh(x)))[:, 0]


SWEEPS = {
    "lanes": {
        "problem": problems.phase_retrieval(m=12, n=3),
        "optimizer": heavy_ball,
        "grid": {"step": np.linspace(0.001, 0.02, 15), "momentum": [0, 0.5, 0.9]},
        "seeds": [4, 0, 7],
        "epochs": 4,
    },
    "fused": {
        "problem": problems.from_data(squared, (A, B), np.zeros(3)),
        "optimizer": heavy_ball,
        "grid": {"step": [0.05, 0.1]},
        "seeds": 2,
        "epochs": 4,
        "metrics": {"clipped": analysis.clipped_share},
        "iterate_weights": schedules.power_decay(1.0),
    },
    "plain": {
        "problem": problems.absolute_regression(m=12, n=3),
        "optimizer": heavy_ball,
        "grid": {"step": [0.01, 0.02, 0.03]},
        "seeds": 5,
        "epochs": 4,
        "batch_size": 2,
        "reshuffle": True,
        "record": 2,
    },
    "optimizers": {
        "problem": problems.quartic(noise=0.5),
        "optimizer": {
            "adam": lambda step: optax.adam(step),
            "fixed": clipax.clipped_sgd(0.05, thresholds.quantile(0.5, 3)),
            "sgd": lambda step: optax.sgd(step),
        },
        "grid": {"step": [0.02, 3.0]},
        "seeds": 2,
        "epochs": 12,
        "batch_size": schedules.growing_batch(schedules.power_decay(1.0), 3),
    },
    "flax": {
        "problem": problems.from_flax(Model(), optax.l2_loss, (A, B), (A[:4], B[:4])),
        "optimizer": lambda step: optax.sgd(step, 0.5),
        "grid": {"step": [0.02, 0.05]},
        "seeds": 2,
        "epochs": 4,
        "batch_size": 4,
    },
}

OPTIMIZERS = {
    "clip": clipax.clip_by_global_norm_per_step(2.0),
    "momentum": clipax.scale_by_clipped_momentum(thresholds.quantile(0.5, 3)),
    "sgd": clipax.clipped_sgd(0.1, thresholds.zscore(warmup=2), skip_nonfinite=True),
    "heavy_ball": clipax.clipped_heavy_ball(schedules.power_decay(0.1), 2.0, 0.5),
}
GRADIENTS = [{"w": np.float32(row), "b": np.float32(b)} for row, b in zip(A, B, strict=True)]
