"""Summaries over epochs, seeds and settings, in which a diverged run counts as the worst."""

import math

import numpy as np
import xarray as xr

from clipax import _checks


def recorded(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """A variable over epochs: by default `gap`, or `loss` where there is none."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result must be a Dataset, got a {type(result).__name__}. Pass a sweep's.")
    names = [name for name, values in result.items() if "epoch" in values.dims]
    variable = variable or ("gap" if "gap" in names else "loss")
    if variable not in names:
        raise ValueError(
            f"variable {variable!r} is not recorded over epochs in result. Pass one of {names}."
        )
    return result[variable]


def epochs_to_accuracy(
    result: xr.Dataset, accuracy: float, variable: str | None = None, *, maximize: bool = False
) -> xr.DataArray:
    """The first recorded epoch at which each run reaches an accuracy.

    Args:
        result: A sweep's result.
        accuracy: The paper's ε.
        variable: What must reach it: by default `gap`, or `loss` where there is none.
        maximize: Whether it must rise to `accuracy` instead of falling to it.

    Returns:
        An array without the dimension `epoch`, with inf for a run that never gets there.

    Examples:
        >>> result = xr.Dataset({"gap": ("epoch", [4.0, 1.0, 0.05])}, {"epoch": [0, 1, 2]})
        >>> float(clipax.analysis.epochs_to_accuracy(result, 0.1))
        2.0
    """
    _checks.real("accuracy", accuracy, math.isfinite, "Pass a finite number, such as 0.1.")
    values = recorded(result, variable)
    reached = np.isfinite(values) & (values >= accuracy if maximize else values <= accuracy)
    epochs = xr.where(reached, values["epoch"].astype(float), np.inf).min("epoch")
    relation = "≥" if maximize else "≤"
    epochs.attrs = {"long_name": f"epochs to {values.name} {relation} {accuracy:g}"}
    return epochs.rename("epochs")


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`numpy.quantile` along the last axis, which would give NaN wherever it met an inf."""
    ranked, position = np.sort(values), levels * (values.shape[-1] - 1)
    position = np.round(position, 9)
    low, high = (ranked[..., f(position).astype(int)] for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = low + (position % 1) * (high - low)
    return np.where(np.isinf(high), high, np.where(np.isinf(low), low, between))


def summarize(values: xr.DataArray, *, coverage: float = 0.9, maximize: bool = False) -> xr.Dataset:
    """The median over seeds, and a band around it.

    No run is dropped: inf takes part as it is, and NaN counts as the worst value.

    Args:
        values: An array with the dimension `seed`.
        coverage: The share of seeds in the band; by default it runs from the 5th to the 95th
            percentile.
        maximize: Whether higher is better, so that NaN counts as -inf instead of inf.

    Returns:
        A dataset of `median`, `low` and `high`, without the dimension `seed`.

    Examples:
        >>> summary = clipax.analysis.summarize(xr.DataArray([1.0, 2.0, np.inf], dims="seed"))
        >>> [float(summary[name]) for name in ("low", "median", "high")]
        [1.1, 2.0, inf]
    """
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"values must be a DataArray, got a {type(values).__name__}. Pass, say, result['loss']."
        )
    if not values.sizes.get("seed"):
        raise ValueError(
            f"values has the sizes {dict(values.sizes)}, with no seeds. Keep the dimension 'seed'."
        )
    _checks.real(
        "coverage", coverage, lambda x: 0 <= x <= 1, "Pass a share in [0, 1], such as 0.9."
    )
    ranked = values.astype(float).fillna(-np.inf if maximize else np.inf).transpose(..., "seed")
    parts = _quantiles(ranked.values, np.array([0.5, (1 - coverage) / 2, (1 + coverage) / 2]))
    like = ranked.isel(seed=0, drop=True)
    named = zip(("median", "low", "high"), np.moveaxis(parts, -1, 0), strict=True)
    return xr.Dataset({n: like.copy(data=x) for n, x in named}, attrs={"coverage": coverage})


def best(values: xr.DataArray, *, maximize: bool = False) -> xr.Dataset:
    """The grid point with the best median over seeds, for each optimizer.

    Args:
        values: One number for each run, such as `result["loss"].isel(epoch=-1)`.
        maximize: Whether higher is better.

    Returns:
        A dataset over `optimizer`, if `values` has that dimension, with the best point's value of
            each grid name and its `median`, `low` and `high`. The first of equals is taken.

    Examples:
        >>> loss = xr.DataArray([[3.0, 3.0], [1.0, 2.0]], {"step": [0.1, 1.0], "seed": [0, 1]})
        >>> winner = clipax.analysis.best(loss)
        >>> float(winner["step"]), float(winner["median"])
        (1.0, 1.5)
    """
    summary = summarize(values, maximize=maximize)
    if "epoch" in summary.dims:
        raise ValueError("values has the dimension 'epoch'. Choose one, as in .isel(epoch=-1).")
    summary = summary.drop_vars([name for name, x in summary.coords.items() if not x.ndim])
    axes = [dim for dim in summary.dims if dim != "optimizer"]
    if axes:
        summary = summary.isel((summary["median"] * (-1 if maximize else 1)).argmin(axes))
    settings = [axis for axis in axes if axis in summary.coords]
    return summary.reset_coords(settings)[[*settings, "median", "low", "high"]]
