"""Results to matplotlib axes: the median over seeds, in a band from the 5th to 95th percentile."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clipax.analysis import summaries

__all__ = ["convergence", "heatmap", "sensitivity", "style"]

_BAND = "median,\n5th-95th percentile"
_STYLES = {name: i for i, name in enumerate(("SGD", "SHB", "Clipped SGD", "Clipped SHB", "Adam"))}
_COLOURS = (
    "#0072B2",
    "#56B4E9",
    "#D55E00",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#332288",
    "#999933",
    "#882255",
    "#444444",
)
_DASHES = ("-", "--", "-.", ":")


def style(label: str) -> dict[str, Any]:
    """The `color` and `linestyle` of the line with this label, for drawing to match.

    A label keeps the style that it first had, so a method looks the same in every figure.
    """
    turn, colour = divmod(_STYLES.setdefault(label, len(_STYLES)), len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a back end, which those who pass axes may not want.

    return pyplot.subplots(layout="constrained")[1]


def _text(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _tick_texts(values: xr.DataArray) -> list[str]:
    """Short labels, unless two values would then read alike."""
    short = [_text(value) for value in values.values.tolist()]
    return short if len(set(short)) == len(short) else list(map(str, values.values.tolist()))


def _lines(values: xr.DataArray, x: str) -> Iterator[tuple[str, dict[Hashable, int]]]:
    """A label and a selection for each combination of the dimensions other than x and seed."""
    dims = [dim for dim in values.dims if dim not in (x, "seed")]
    named = [dim for dim in dims if dim == "optimizer" or values.sizes[dim] > 1]
    texts = {dim: _tick_texts(values[dim]) for dim in named}
    for indices in itertools.product(*(range(values.sizes[dim]) for dim in dims)):
        at = dict(zip(dims, indices, strict=True))
        words = [("" if dim == "optimizer" else f"{dim}=") + texts[dim][at[dim]] for dim in named]
        if "optimizer" in values.coords and not values["optimizer"].ndim:
            words.insert(0, str(values["optimizer"].item()))
        yield ", ".join(words) or _name(values), at


def _name(values: xr.DataArray) -> str:
    return str(values.attrs.get("long_name", values.name or "value"))


def _check_axis(name: str, dim: str, values: xr.DataArray) -> None:
    if dim not in values.dims or dim == "seed":
        others = [other for other in values.dims if other != "seed"]
        raise ValueError(f"{name}={dim!r} is not an axis of values. Pass one of {others}.")


def _is_wide(values: np.ndarray) -> bool:
    """Whether numbers call for a logarithmic axis."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    return 2 * positive.size > finite.size and positive.max() > 20 * positive.min()


def _limits(values: np.ndarray, log: bool, ceiling: float = np.inf) -> tuple[float, float]:
    shown = values[np.isfinite(values) & ((values > 0) | (not log))]
    if not shown.size:
        return (1.0, 10.0) if log else (0.0, 1.0)
    low, high = shown.min(), min(shown.max(), max(ceiling, shown.min()))
    if log:
        return low / 1.5, high * 1.5
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 0.5
    return low - margin, high + margin


def _draw(ax: Axes, x: np.ndarray, summary: xr.Dataset, label: str, edges: Any, **more: Any) -> Any:
    """A median in its band. What lies beyond the edges runs along them rather than vanishing."""
    median, low, high = (
        np.clip(summary[name].values, *edges) for name in ("median", "low", "high")
    )
    ax.fill_between(x, low, high, color=style(label)["color"], alpha=0.15, linewidth=0)
    return ax.plot(x, median, label=label, **style(label), **more)[0]


def _finish(ax: Axes, lines: list[Any], x: str, y: str) -> Axes:
    """Labels the axes, with users' text never read as mathematics or as a hidden label."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.grid(alpha=0.25)
    legend = ax.legend(lines, [""] * len(lines), title=_BAND, fontsize=7.5, title_fontsize=7)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    return ax


def convergence(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    maximize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plots a variable against the epoch, with a line for each setting left in `result`.

    A logarithmic axis ends 1,000 times above the start. A line that goes beyond it, or below 0,
    runs along the edge. A cross marks where half of a setting's runs have diverged, and the legend
    counts all that did.

    Args:
        result: A sweep's result, narrowed with `.sel` to the settings to compare.
        variable: By default `gap`, or `loss` where there is none.
        maximize: Whether higher is better, so that diverged runs go to the bottom.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    values = summaries.recorded(result, variable)
    summary = summaries.summarize(values, maximize=maximize)
    ax, epochs = _axes(ax), values["epoch"].values
    log = not maximize and _is_wide(summary["median"].values)
    # Diverging runs, not the survivors, set how far the numbers reach.
    start = summary["median"].isel(epoch=0).values
    ceiling = 1e3 * np.abs(start[np.isfinite(start)]).max(initial=0) or np.inf
    limits = _limits(summary.to_dataarray().values, log, np.inf if maximize else ceiling)
    ax.set_yscale("log" if log else "linear")
    room = (limits[1] / limits[0]) ** 0.025 if log else 0.025 * (limits[1] - limits[0])
    ax.set_ylim(
        (limits[0] / room, limits[1] * room) if log else (limits[0] - room, limits[1] + room)
    )

    lines = []
    for label, at in _lines(values, "epoch"):
        own = summary.isel(at)
        lines.append(line := _draw(ax, epochs, own, label, limits))
        lost = np.flatnonzero(np.isinf(own["median"].values))
        if lost.size:
            edge = limits[0 if maximize else 1]
            ax.plot(epochs[lost[0]], edge, "x", color=line.get_color())
        failed = ~np.isfinite(values.isel(at).isel(epoch=-1).values)
        if failed.any():
            line.set_label(f"{label} ({failed.sum()} of {failed.size} diverged)")
        elif not limits[0] <= (last := float(own["median"][-1])) <= limits[1]:
            line.set_label(f"{label} (ends off the scale, at {last:.1g})")
    return _finish(ax, lines, "epoch", _name(values))


def sensitivity(
    values: xr.DataArray, x: str = "step", *, maximize: bool = False, ax: Axes | None = None
) -> Axes:
    """Plots one number for each run, such as epochs to an accuracy, against an axis of the grid.

    A median that is not finite, because most runs diverged or never got there, is drawn in a row of
    its own beyond the others.

    Args:
        values: An array over `x`, `seed` and any others, each combination of which gets a line.
        x: The grid's name to put on the horizontal axis.
        maximize: Whether higher is better, so that the row of failures goes at the bottom.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    summary = summaries.summarize(values, maximize=maximize)
    _check_axis("x", x, values)
    if "epoch" in values.dims and x != "epoch":
        raise ValueError("values has the dimension 'epoch'. Choose one, as in .isel(epoch=-1).")
    summary, ax = summary.sortby(x), _axes(ax)
    positions = summary[x].values
    if positions.dtype.kind not in "iuf" or not np.isfinite(positions).all():
        positions = np.arange(len(positions))
        ax.set_xticks(positions, _tick_texts(summary[x]), parse_math=False)
    elif positions.min() > 0 and positions.max() >= 10 * positions.min():
        ax.set_xscale("log")

    numbers, medians = summary.to_dataarray().values, summary["median"].values
    log = not maximize and _is_wide(numbers)
    best = medians[np.isfinite(medians) & (medians > 0)].min(initial=np.inf)
    low, high = _limits(numbers, log, best * 1e6 if log else np.inf)
    ax.set_yscale("log" if log else "linear")
    if np.isinf(numbers).any():
        spacing = (high / low) ** 0.06 if log else 0.06 * (high - low)
        row = low - spacing if maximize else high * spacing if log else high + spacing
        ax.axhline(low if maximize else high, color="0.6", linewidth=0.8)
        word = "not reached" if values.name == "epochs" else "diverged"
        place: Any = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(1.01, row, word.replace(" ", "\n"), fontsize=7, color="0.3", **place)
        shown = summary.clip(low, high).where(np.isfinite(summary), row)
        low, high = (
            (row - spacing, high) if maximize else (low, row * spacing if log else row + spacing)
        )
    else:
        shown = summary
    ax.set_ylim(low, high)
    lines = [
        _draw(ax, positions, shown.isel(at), label, (low, high), marker="o", markersize=3.5)
        for label, at in _lines(values, x)
    ]
    return _finish(ax, lines, x, _name(values))


def heatmap(
    values: xr.DataArray, x: str, y: str, *, maximize: bool = False, ax: Axes | None = None
) -> Axes:
    """Colours the median over seeds on two axes of the grid, and stars the best cell.

    A cell whose median is not finite is grey with a cross. The colours span at most a factor of a
    million from the best.

    Args:
        values: One number for each run, over `x`, `y` and `seed`.
        x: The grid's name to put on the horizontal axis.
        y: The one to put on the vertical axis.
        maximize: Whether higher is better.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    median = summaries.summarize(values, maximize=maximize)["median"]
    _check_axis("x", x, values)
    _check_axis("y", y, values)
    others = [dim for dim in median.dims if dim not in (x, y)]
    if x == y or any(median.sizes[dim] > 1 for dim in others):
        raise ValueError(
            f"values has the axes {list(median.dims)}, and a heat map shows two, got x={x!r} and "
            f"y={y!r}. Fix the others with .sel."
        )
    median, ax = median.squeeze(others).sortby([x, y]).transpose(y, x), _axes(ax)
    cells = np.ma.masked_invalid(median.values)
    finite = cells.compressed()
    norm, beyond = mpl.colors.Normalize(), False
    if finite.size and finite.min() > 0 and _is_wide(finite):
        top = finite.max() if maximize else min(finite.max(), 1e6 * finite.min())
        norm, beyond = mpl.colors.LogNorm(finite.min(), top), top < finite.max()
    colours = mpl.colormaps["viridis" if maximize else "viridis_r"].with_extremes(bad="0.85")
    image = ax.imshow(cells, colours, norm, aspect="auto", origin="lower")
    figure: Figure = ax.figure  # type: ignore[assignment]
    bar = figure.colorbar(image, ax=ax, extend="max" if beyond else "neither")
    bar.set_label(f"median {_name(values)}", parse_math=False)

    ax.plot(*np.nonzero(np.ma.getmaskarray(cells))[::-1], "x", color="0.3")
    if finite.size:
        best = np.unravel_index(cells.argmax() if maximize else cells.argmin(), cells.shape)
        ax.plot(*best[::-1], "*", color="white", markeredgecolor="black", markersize=13)
    ax.set_xticks(range(median.sizes[x]), _tick_texts(median[x]), parse_math=False, rotation=45)
    ax.set_yticks(range(median.sizes[y]), _tick_texts(median[y]), parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax
