"""What the experiments share: the paper's four methods, and the form of tables and figures."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import optax
import xarray as xr
from matplotlib.figure import Figure

import clipax

Results = dict[str, xr.Dataset]


def heavy_ball(step: Any, max_norm: Any, momentum: Any) -> optax.GradientTransformation:
    return clipax.clipped_heavy_ball(clipax.schedules.power_decay(step), max_norm, momentum)


def four_methods(result: xr.Dataset, max_norm: float, momentum: float) -> xr.Dataset:
    """Four points of a grid over `heavy_ball`, under the names that the paper gives them."""
    names = {"optimizer": ["SGD", "SHB", "Clipped SGD", "Clipped SHB"]}
    return result.sel(
        max_norm=xr.DataArray([np.inf, np.inf, max_norm, max_norm], names),
        momentum=xr.DataArray([0, momentum, 0, momentum], names),
    )


def panels(rows: int, columns: int, title: str) -> tuple[Figure, list[Any]]:
    figure = Figure((5.4 * columns, 4.3 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def number(value: Any) -> str:
    return f"{float(value):.3g}" if np.isfinite(value) else "-"


def text_table(title: str, rows: Iterable[Sequence[str]]) -> str:
    rows = list(rows)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows)
    return "\n".join([title, *lines])
