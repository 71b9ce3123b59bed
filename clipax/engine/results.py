"""The arrays that a sweep fills, tile by tile, and the labelled dataset made of them."""

import inspect
import json
import math
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from clipax.engine import devices, stepping
from clipax.engine.devices import human_bytes
from clipax.engine.grid import Axes
from clipax.engine.method import Profile, cached, nbytes
from clipax.engine.plan import Plan
from clipax.problems.base import Problem


def finals(state: stepping.State, keep_params: bool) -> dict[str, Any]:
    """What a result keeps of a run's last state, by name."""
    trees = {"diverged": state.diverged}
    if keep_params:
        trees |= {"params": state.params, "model_state": state.model_state}
    if state.sampled is not None:
        trees |= {"sampled_params": state.sampled.params, "sampled_step": state.sampled.step}
    named = {}
    for path, leaf in (
        item for tree in trees.items() for item in jax.tree.leaves_with_path(dict([tree]))
    ):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in named:
            raise ValueError(f"init has two parameters whose path reads {name!r}. Rename one.")
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            named[name] = leaf
    return named


def _stored(dtype: np.dtype) -> np.dtype:
    """Neither xarray nor netCDF knows floats narrower than float32."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    return np.dtype("float32") if narrow else dtype


@cached
def _source(function: Any) -> str:
    try:
        return inspect.cleandoc("\n" + inspect.getsource(function))
    except (OSError, TypeError):
        return repr(function)


@cached
def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("clipax", "jax", "jaxlib", "optax")}


class Results:
    """Arrays of shape (optimizers, grid points, seeds, ...)."""

    def __init__(self, axes: Axes, profile: Profile, keep_params: bool) -> None:
        self.axes, self.keep_params = axes, keep_params
        lead = (len(axes.optimizers), axes.points, len(axes.seeds))
        last = {
            name: x.update(dtype=_stored(x.dtype))
            for name, x in finals(profile.state, keep_params).items()
        }
        dims = [f"{name}_dim_{i}" for name, x in last.items() for i in range(x.ndim)]
        for name in (*profile.record, *last, *dims):
            if name in axes.grid:
                raise ValueError(f"grid has the name {name!r}, which results use. Rename it.")
        self._check_size(math.prod(lead), nbytes(profile.record) * len(axes.recorded), nbytes(last))
        self.seeds, self.recorded = np.asarray(axes.seeds), np.asarray(axes.recorded)
        self.records = {
            name: np.full((*lead, len(self.recorded)), stepping.lost_value(name), x.dtype)
            for name, x in profile.record.items()
        }
        self.finals = {name: np.zeros((*lead, *x.shape), x.dtype) for name, x in last.items()}

    @staticmethod
    def _check_size(runs: int, record_bytes: int, final_bytes: int) -> None:
        size, free = runs * (record_bytes + final_bytes), devices.free_memory()
        if size > free:
            raise MemoryError(
                f"The result of these {runs:,} runs would take {human_bytes(size)}, and "
                f"{human_bytes(free)} is free. Thin its {human_bytes(runs * record_bytes)} of "
                f"records with record=, drop its {human_bytes(runs * final_bytes)} of parameters "
                "with keep_params=False, or sweep fewer seeds or grid points at a time."
            )

    def share(self, owners: np.ndarray) -> None:
        """Gives every host every run. `owners` holds the host that made each."""
        mine = owners == jax.process_index()
        counts = np.bincount(owners.ravel(), minlength=jax.process_count())
        for array in (*self.records.values(), *self.finals.values()):
            padded = np.zeros((counts.max(), *array.shape[3:]), array.dtype)
            padded[: mine.sum()] = array[mine]
            for host, part in enumerate(devices.gather(padded)):
                array[owners == host] = part[: counts[host]]

    def dataset(self, problem: Problem, plan: Plan, platform: str) -> xr.Dataset:
        axes = self.axes
        coords: dict[str, Any] = {"optimizer": list(axes.optimizers)} if axes.labelled else {}
        coords |= {**axes.grid, "seed": self.seeds}
        dims, shape = tuple(coords), tuple(map(len, coords.values()))
        variables = {
            name: ((*dims, "epoch"), self.records[name].reshape(*shape, -1))
            for name in sorted(self.records, key=lambda name: name != "loss")
        }
        for name, array in self.finals.items():
            own = (f"{name}_dim_{i}" for i in range(array.ndim - 3))
            variables[name] = ((*dims, *own), array.reshape(*shape, *array.shape[3:]))

        sources = {name: _source(each) for name, each in axes.optimizers.items()}
        attrs = {
            "problem": repr(problem),
            "optimizer": json.dumps(sources) if axes.labelled else sources[""],
            "epochs": axes.epochs,
            "steps_per_epoch": plan.steps,
            "batch_size": _source(plan.batch_schedule) if plan.batch_schedule else plan.batch_size,
            "reshuffle": int(plan.reshuffle),
            "platform": platform,
            "x64": int(jax.enable_x64.value),
            **{f"{name}_version": version for name, version in versions().items()},
        }
        if plan.metrics:
            attrs["metrics"] = json.dumps({name: _source(f) for name, f in plan.metrics})
        if plan.iterate_weights is not None:
            attrs["iterate_weights"] = _source(plan.iterate_weights)
        return xr.Dataset(variables, {**coords, "epoch": self.recorded}, attrs)
