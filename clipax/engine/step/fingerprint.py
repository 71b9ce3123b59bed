"""All that decides a group's numbers, in words that another process or host can compare.

The compile cache is keyed by the same digests of code: see `Traced.code`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from clipax.engine.spec.trials import Group
from clipax.engine.step import pieces, tracing
from clipax.engine.step.tracing import Traced
from clipax.problems import arrays


class Fingerprint(NamedTuple):
    """Each part is keyed by what the user would call it."""

    facts: dict[str, Any]
    code: dict[str, str]
    values: dict[str, str]  # of the arrays that each function reads


def optimizer_label(group: Group) -> str:
    name = group.setup.optimizer.name
    return "optimizer" if name is None else f"optimizer {name!r}"


def _labels(group: Group) -> dict[str, tuple[str, ...]]:
    """Causes come before their effects, so that the first difference is the one to name."""
    sampling = group.setup.sampling
    schedules = ["batch_size"] * (sampling.schedule is not None)
    schedules += ["iterate_weights"] * callable(sampling.iterate_weights)
    return {
        "sample": ("draw",),
        " or ".join(schedules) or "choice of rows": ("feed",),
        "loss": ("differentiate",),
        "objective, or a metric of the problem,": ("measure",),
        "init": ("begin",),
        optimizer_label(group): ("start", "update"),
        "evaluate": ("evaluate",),
        "metrics": ("metrics",),
    }


def _fingerprint(traced: Traced, digest: Callable[[Any], str]) -> Fingerprint:
    setup, sampling = traced.group.setup, traced.group.setup.sampling
    given = setup.problem.arrays()
    evaluate = setup.optimizer.evaluate
    facts = {
        "unit": traced.group.timeline.length.unit + "s",
        "batch_size": [sampling.size, sampling.largest, sampling.schedule is not None],
        "reshuffle": sampling.reshuffle,
        "iterate_weights": [
            sampling.iterate_weights is not None,
            callable(sampling.iterate_weights),
        ],
        **tracing.settings(),
        **{
            name: [digest(x) for x in jax.tree.leaves(given.get(name))]
            for name in ("data", "init", "test", "solution", "optimum")
        },
        "shape of the parameters": [
            arrays.describe(x) for x in jax.tree.leaves(traced.origin.params)
        ],
        "evaluate": "a function" if callable(evaluate) else evaluate,
        "metrics": sorted(traced.record),
    }
    parts = {k: [traced.pieces[x] for x in names] for k, names in _labels(traced.group).items()}
    return Fingerprint(
        facts,
        {k: pieces.digest(*(piece.code for piece in own)) for k, own in parts.items()},
        {k: pieces.digest(*(digest(x) for y in own for x in y.arrays)) for k, own in parts.items()},
    )


def fingerprints(steps: list[Traced]) -> list[Fingerprint]:
    digests: dict[int, tuple[str, Any]] = {}

    def digest(x: np.ndarray) -> str:
        if id(x) not in digests:
            digests[id(x)] = pieces.array_digest(x), x
        return digests[id(x)][0]

    return [_fingerprint(step, digest) for step in steps]


def batch_label(group: Group) -> int | str:
    sampling = group.setup.sampling
    return "full" if sampling.full else "a schedule" if sampling.schedule else sampling.size


def trial_labels(group: Group) -> list[str]:
    """Each trial's values in the grid, as text that does not depend on their order or dtype."""
    columns = [
        [f"{name}={x!r}" for x in (values if values.dtype.kind == "U" else values + 0.0).tolist()]
        for name, values in sorted(group.columns.items())
    ]
    return [", ".join(row) for row in zip(*columns, strict=True)] or [""]
