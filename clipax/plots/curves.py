"""Medians over seeds, each in its band, against time or against a setting."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from clipax.analysis import seeds, summaries
from clipax.plots import frames, scales, styles


@dataclasses.dataclass(frozen=True)
class _Curve:
    label: str
    x: np.ndarray
    y: np.ndarray  # the median, and the band's two edges
    joined: bool
    last: np.ndarray | None  # over time, each run's last value


def _percentiles(coverage: float) -> str:
    def ordinal(share: float) -> str:
        text = f"{round(100 * share, 6):g}"
        teen = text[-2:-1] == "1" or "." in text
        return text + ("th" if teen else {"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th"))

    return f"median,\n{ordinal((1 - coverage) / 2)}-{ordinal((1 + coverage) / 2)} percentile"


def _scale(curves: list[_Curve], failure: str, maximize: bool) -> scales.Scale:
    numbers = np.concatenate([np.zeros((3, 0)), *(curve.y for curve in curves)], axis=1)
    medians = numbers[0][np.isfinite(numbers[0]) & (numbers[0] > 0)]
    if starts := [x.y[0][~np.isnan(x.y[0])][0] for x in curves if x.last is not None]:
        # Diverging runs, not the survivors, would set how far the numbers reach.
        log = not maximize and scales.is_wide(numbers[0])
        ceiling = 1e3 * max((abs(x) for x in starts if np.isfinite(x)), default=0) or np.inf
    else:
        log, ceiling = not maximize and scales.is_wide(numbers), np.inf
        if log and medians.size:
            ceiling = np.clip(1e3 * np.median(medians), 1e6 * medians.min(), 1e12 * medians.min())
    return scales.Scale(numbers.ravel(), log, np.inf if maximize else ceiling, failure, maximize)


def _draw_curve(
    ax: Axes, curve: _Curve, scale: scales.Scale, look: dict[str, Any], phase: float
) -> list[Any]:
    """Its line first, and then whatever else it needs."""
    (median, low, high), x, label = scale.place(curve.y), curve.x, curve.label
    ran = np.pad(~np.isnan(median), 1)
    alone = ran[1:-1] & ~((ran[:-2] | ran[2:]) & curve.joined)
    marked = np.ones(len(x), bool)
    if curve.last is not None:
        stride = max(len(x) // 6, 1)
        marked = alone | (np.arange(len(x)) % stride == int(phase * stride))
        end = curve.y[0][ran[1:-1]][-1]
        off = "" if scale.low <= end <= scale.high else f" (ends {scales.OFF}, at {end:.1g})"
        label += frames.failures(curve.last, "diverged") or off
    look = look if curve.joined else look | {"linestyle": "none"}
    size = 0.75 * mpl.rcParams["lines.markersize"]
    drawn: list[Any] = ax.plot(
        x, median, label=label, markevery=marked.tolist(), markersize=size, **look
    )
    if curve.joined:
        drawn.append(ax.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0))
    if alone.any():
        drawn.append(ax.vlines(x[alone], low[alone], high[alone], look["color"], alpha=0.3))
    if curve.last is not None and (lost := np.flatnonzero(np.isinf(curve.y[0]))).size:
        drawn += ax.plot(x[lost[0]], median[lost[0]], "x", color=look["color"])
    return drawn


def _draw(
    ax: Axes,
    curves: list[_Curve],
    values: xr.DataArray,
    x: Hashable,
    coverage: float,
    maximize: bool,
) -> Axes:
    """Curves that these axes already show are drawn again, since all share one scale."""
    earlier, artists = vars(ax).get("_clipax_curves", ([], []))
    if artists and set(artists) <= set(ax.get_children()):
        curves = earlier + curves
        for artist in artists:
            artist.remove()
    scale = _scale(curves, frames.failure_of(values), maximize)
    artists, handles = scale.draw(ax), []
    looks = styles.assign(ax, [curve.label for curve in curves])
    for i, (curve, look) in enumerate(zip(curves, looks, strict=True)):
        artists += (own := _draw_curve(ax, curve, scale, look, i / len(curves)))
        handles.append(own[0])
    vars(ax)["_clipax_curves"] = curves, artists
    ax.grid(alpha=0.25)
    frames.label_axes(ax, x, frames.name_of(values))
    frames.legend(ax, handles, _percentiles(coverage))
    return ax


def convergence(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    maximize: bool = False,
    coverage: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plots a variable against the epoch or iteration, with a line for each setting in `result`.

    The scale ends 1,000 times above the start. What goes beyond it, or below 0 on a logarithmic
    one, runs in a margin marked as off the scale. A cross marks where half of a setting's runs have
    diverged, and the legend counts all that did.

    Args:
        result: A sweep's result, narrowed with `.sel` to the settings to compare.
        variable: By default `gap`, or `loss` where there is none.
        maximize: Whether higher is better, so that diverged runs go to the bottom.
        coverage: The share of seeds in the band round each median.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    values, time = summaries.recorded(result, variable)
    summary = summaries.summarize(values, coverage=coverage, maximize=maximize).to_dataarray("part")
    values, curves = seeds.ranked(values, maximize), []
    for label, at in frames.lines(values, time):
        last = values.isel(at).dropna(time, how="all").isel({time: -1}).values
        curves.append(_Curve(label, values[time].values, summary.isel(at).values, True, last))
    return _draw(frames.axes(ax), curves, values, time, coverage, maximize)


def sensitivity(
    values: xr.DataArray,
    x: str = "step",
    *,
    maximize: bool = False,
    coverage: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plots one number for each run, such as epochs to an accuracy, against a name of the grid.

    Margins hold what is off the scale, and the points at which most runs diverged or never got
    there. A point that was not run is a gap. Trials are drawn as a scatter.

    Args:
        values: An array over `x` or `trial`, `seed` and any others, each combination of which gets
            a line.
        x: The grid's name to put on the horizontal axis.
        maximize: Whether higher is better, so that the failures go at the bottom.
        coverage: The share of seeds in the band round each median.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    summary = summaries.summarize(values, coverage=coverage, maximize=maximize).to_dataarray("part")
    dim = frames.along("x", x, values)
    seeds.check_no_time(values, x)
    ax, curves = frames.axes(ax), []
    places = values[x].copy(data=frames.positions(values[x].values, ax.xaxis))
    for label, at in frames.lines(seeds.ranked(values, maximize), dim):
        own = places.isel(at, missing_dims="ignore").values
        order = np.argsort(own)
        joined = dim != "trial"
        curves.append(_Curve(label, own[order], summary.isel(at).values[:, order], joined, None))
    return _draw(ax, curves, values, x, coverage, maximize)
