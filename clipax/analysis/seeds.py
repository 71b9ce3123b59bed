"""One number for each run: which runs failed, which were never made, and their quantiles."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from clipax import _missing

TIMES = ("epoch", "iteration")
# These are inf for a run that failed, so that a NaN in them is always a run that was not made.
NEVER_NAN = ("loss", "gap", "distance", "train_loss", "test_loss", "epochs", "iterations")


def check(name: str, values: Any) -> xr.DataArray:
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"{name} must be a DataArray, got a {type(values).__name__}. Pass, say, result['loss']."
        )
    if not values.sizes.get("seed"):
        raise ValueError(
            f"{name} has the sizes {dict(values.sizes)}, with no seeds. Keep the dimension 'seed'."
        )
    return values


def check_axis(name: str, dim: Hashable, values: xr.DataArray) -> None:
    others = [other for other in values.dims if other != "seed"]
    if dim not in others:
        raise ValueError(f"{name}={dim!r} is not an axis of values. Pass one of {others}.")


def check_no_time(values: xr.DataArray | xr.Dataset, *allowed: Hashable) -> None:
    for time in TIMES:
        if time in values.dims and time not in allowed:
            raise ValueError(
                f"values has the dimension {time!r}. Choose one, as in .isel({time}=-1)."
            )


def ranked(values: xr.DataArray, maximize: bool) -> xr.DataArray:
    """With seeds last, the worst infinity for a failure's NaN, and NaN for a run not made."""
    values = values.astype(float).transpose(..., "seed")
    absent = _missing.is_absent(values.values)
    if values.name not in NEVER_NAN:
        # A reduction can wipe the mark off a failure's NaN, and a failure must never be dropped. So
        # here only a point with no seed at all counts as not run, and only if something says so.
        absent &= absent.all(-1, keepdims=True) & (values.name is not None or not absent.all())
    failed = np.isnan(values.values) & ~absent
    return values.copy(data=np.where(failed, -np.inf if maximize else np.inf, values.values))


def order_statistic(ordered: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(ordered, np.maximum(index, 0).astype(int)[..., None], -1)[..., 0]


def quantile(values: np.ndarray, level: float) -> np.ndarray:
    """`numpy.nanquantile` along the last axis, which would give NaN wherever it met an inf."""
    ordered = np.sort(values)
    position = np.round(level * (np.sum(~np.isnan(values), -1) - 1), 9)
    low, high = (order_statistic(ordered, f(position)) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = low + (position % 1) * (high - low)
    return np.where(np.isinf(high), high, np.where(np.isinf(low), low, between))


def without_seeds(values: xr.DataArray, **parts: np.ndarray) -> xr.Dataset:
    like = values.isel(seed=0, drop=True)
    return xr.Dataset({name: like.copy(data=x) for name, x in parts.items()})
