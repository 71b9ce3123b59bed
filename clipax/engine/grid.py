"""A sweep's axes, checked: its optimizers, its grid, its seeds and the epochs that it records."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from clipax import _checks
from clipax.engine import stepping
from clipax.engine.method import cached

_RESERVED = (*stepping.ERRORS, *stepping.OTHER_RESULTS, "seed", "epoch", "optimizer")


@dataclasses.dataclass(frozen=True)
class Axes:
    optimizers: dict[str, Any]
    labelled: bool  # whether the result has an `optimizer` dimension
    grid: dict[str, np.ndarray]
    seeds: np.ndarray | range
    epochs: int
    recorded: np.ndarray | range

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The grid's values at flat indices, in the dtypes in which they are traced."""
        indices = np.unravel_index(points, self.shape) if self.grid else ()
        return {
            name: axis[index].astype(jax.dtypes.canonicalize_dtype(axis.dtype))
            for (name, axis), index in zip(self.grid.items(), indices, strict=True)
        }


def _is_list(value: Any) -> bool:
    text_or_unordered = isinstance(value, str | bytes | Mapping | set | frozenset)
    return isinstance(value, Iterable) and not text_or_unordered and getattr(value, "ndim", 1) > 0


def _check_distinct(name: str, values: np.ndarray) -> None:
    unique, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"{name} holds {unique[counts > 1][0]} twice. List each value once.")


def _axis(name: Any, values: Any) -> np.ndarray:
    if not isinstance(name, str):
        raise TypeError(f"grid has the name {name!r}. Name each axis after optimizer's argument.")
    subject = f"grid[{name!r}]"
    if name in _RESERVED:
        raise ValueError(
            f"grid has the name {name!r}, which results use. Rename it, and optimizer's argument."
        )
    if not _is_list(values):
        raise TypeError(
            f"{subject} must be a list of numbers, got {values!r}. Pass, say, [0.1, 1]."
        )
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    if not items:
        raise ValueError(f"{subject} is empty. Give it at least one value, or remove it.")
    for item in items:
        if not isinstance(item, numbers.Real) and (
            getattr(item, "shape", None) != () or item.dtype.kind not in "biuf"
        ):
            raise TypeError(
                f"{subject} holds {item!r}, but grid values are traced and must be real numbers. "
                "To compare anything else, pass a dict of optimizers."
            )
    axis = np.asarray(values if hasattr(values, "dtype") and values.dtype != object else items)
    axis = axis.astype(float) if axis.dtype == object else axis.copy()
    if np.isnan(axis).any():
        raise ValueError(f"{subject} holds NaN. Remove it.")
    with np.errstate(over="ignore"):
        traced = axis.astype(jax.dtypes.canonicalize_dtype(axis.dtype))
    lost = ~np.isclose(traced, axis, rtol=1e-5, atol=0)
    if lost.any():
        raise ValueError(
            f"{subject} holds {axis[lost][0]}, which {traced.dtype} cannot. Write large integers "
            "as floats, or turn on jax_enable_x64."
        )
    _check_distinct(subject, axis)
    return axis


def _integers(name: str, values: Any, largest: int) -> np.ndarray:
    items = [_checks.integer(f"Each of {name}", item, minimum=0) for item in values]
    if not items:
        raise ValueError(f"{name} is empty. Pass at least one integer.")
    if max(items) > largest:
        raise ValueError(f"{name} holds {max(items)}. Pass integers from 0 to {largest}.")
    _check_distinct(name, np.array(items))
    return np.array(items)


def _check_names(subject: str, optimizer: Any, names: tuple[str, ...], alone: bool) -> None:
    if not callable(optimizer):
        stepping.as_optimizer(optimizer, subject)
        if names and alone:
            raise ValueError(
                f"grid has {list(names)}, but {subject} is a finished transformation that takes no "
                f"arguments. Pass a function: lambda {', '.join(names)}: ..."
            )
        return
    signature = inspect.signature(optimizer)
    try:
        signature.bind_partial(**dict.fromkeys(names))
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(
            f"grid has {list(names)}, but {subject} takes {list(signature.parameters)}: {error}. "
            "Give the grid one axis for each of its arguments, under the same name."
        ) from None


@cached
def _check_values(optimizer: Any, grid: tuple[tuple[str, tuple[Any, ...]], ...]) -> None:
    """Builds the optimizer from plain numbers, which it can check as it cannot traced ones."""
    first = {name: values[0] for name, values in grid}
    for name, values in grid:
        for value in dict.fromkeys((min(values), max(values))):
            point = {**first, name: value}
            try:
                optimizer(**{key: np.asarray(x) for key, x in point.items()})
            except ValueError as error:
                raise ValueError(f"At the grid point {point}: {error}") from error


def make_axes(optimizer: Any, grid: Any, seeds: Any, epochs: Any, record: Any) -> Axes:
    epochs = _checks.integer("epochs", epochs)
    if grid is not None and not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict, got {grid!r}. Pass, say, {{'step': [0.1, 1.0]}}.")
    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}

    labelled = isinstance(optimizer, Mapping)
    optimizers = dict(optimizer) if labelled else {"": optimizer}
    if not optimizers or not all(isinstance(name, str) for name in optimizers):
        raise ValueError(
            f"optimizer has the keys {list(optimizers)}. Pass at least one, each a string."
        )
    alone = not any(map(callable, optimizers.values()))
    for name, each in optimizers.items():
        _check_names(f"optimizer[{name!r}]" if labelled else "optimizer", each, tuple(axes), alone)
        if callable(each):
            _check_values(each, tuple((key, tuple(axis.tolist())) for key, axis in axes.items()))

    if _is_list(seeds):
        seeds = _integers("seeds", seeds, 2**32 - 1)
    else:
        seeds = range(_checks.integer("seeds", seeds))
    if _is_list(record):
        recorded: Any = np.sort(_integers("record", record, epochs))
    else:
        recorded = range(0, epochs + 1, _checks.integer("record", record))
        recorded = recorded if recorded[-1] == epochs else np.append(recorded, epochs)
    return Axes(optimizers, labelled, axes, seeds, epochs, recorded)
