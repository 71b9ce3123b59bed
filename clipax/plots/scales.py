"""A vertical scale, with labelled margins for the values that have no place on it."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes

OFF = "off the scale"
_ROW = 0.06  # of the scale's length


def is_wide(values: np.ndarray) -> bool:
    """Whether numbers call for a logarithmic axis."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    return bool(2 * positive.size > finite.size and positive.max() > 20 * positive.min())


class _Within(ticker.Locator):
    """Another locator's ticks, less those in the margins, where a number would mislead."""

    def __init__(self, inner: ticker.Locator, low: float, high: float) -> None:
        self._inner, self._low, self._high = inner, low, high

    def __call__(self) -> Any:
        ticks = np.asarray(self._inner())
        return ticks[(ticks >= self._low) & (ticks <= self._high)]


class Scale:
    def __init__(
        self, values: np.ndarray, log: bool, ceiling: float, failure: str, maximize: bool
    ) -> None:
        self.log, self._failed = log, -np.inf if maximize else np.inf
        shown = values[np.isfinite(values) & ((values > 0) | (not log))]
        low, high = (1.0, 10.0) if not shown.size else (shown.min(), shown.max())
        high = min(high, max(ceiling, low))
        margin = 0.1 * (high - low) or 0.05 * abs(high) or 0.5
        self.low, self.high = (low / 1.5, high * 1.5) if log else (low - margin, high + margin)
        rest = values[values != self._failed]
        # The margins' names on each side, from the scale outwards.
        self._rows = {
            1: [OFF] * bool((rest > self.high).any()),
            -1: [OFF] * bool((rest < self.low).any()),
        }
        self._rows[-1 if maximize else 1] += [failure] * (rest.size < values.size)

    def _beyond(self, side: int, rows: float) -> float:
        edge = self.high if side > 0 else self.low
        if self.log:
            return edge * 10 ** (side * rows * _ROW * (np.log10(self.high) - np.log10(self.low)))
        return edge + side * rows * _ROW * (self.high - self.low)

    def place(self, values: np.ndarray) -> np.ndarray:
        side = 1 if self._failed > 0 else -1
        return np.select(
            [values == self._failed, values > self.high, values < self.low],
            [
                self._beyond(side, len(self._rows[side]) - 0.5),
                self._beyond(1, 0.5),
                self._beyond(-1, 0.5),
            ],
            values,
        )

    def draw(self, ax: Axes) -> list[Artist]:
        ax.set_yscale("log" if self.log else "linear")
        ax.set_ylim(self._beyond(-1, len(self._rows[-1])), self._beyond(1, len(self._rows[1])))
        ends = [self.low if self._rows[-1] else -np.inf, self.high if self._rows[1] else np.inf]
        if np.isfinite(ends).any():
            ax.yaxis.set_major_locator(_Within(ax.yaxis.get_major_locator(), *ends))
            ax.yaxis.set_minor_locator(_Within(ax.yaxis.get_minor_locator(), *ends))
        drawn: list[Artist] = []
        for side, names in self._rows.items():
            for i, name in enumerate(names):
                span, shade = (
                    [self._beyond(side, i + j) for j in (0, 1)],
                    "0.93" if name == OFF else "0.86",
                )
                drawn.append(ax.axhspan(span[0], span[1], color=shade, linewidth=0, zorder=0))
                where: Any = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
                drawn.append(
                    ax.text(-0.01, self._beyond(side, i + 0.5), name, size="small", **where)
                )
        return drawn
