"""How each label's line looks. Within a figure, lines differ without their colours too."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

from matplotlib.axes import Axes

# From the palettes of Okabe and Ito, and of Tol, for readers with any colour vision.
_COLOURS = (
    *("#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#882255"),
    *("#44AA99", "#332288", "#999933", "#444444", "#CC79A7", "#AA4499"),
)
_DASHES = ("-", (0, (8, 2)), "-.", ":", (0, (4, 1, 1, 1, 1, 1)), "--")
_MARKERS = "osDPXp<>d*+1"
_COUNT = len(_COLOURS)
# The place in those lists that each label first had.
_PLACES: dict[Hashable, int] = {
    name: i for i, name in enumerate(("SGD", "SHB", "Clipped SGD", "Clipped SHB", "Adam"))
}


def _line(place: int) -> dict[str, Any]:
    turn, i = divmod(place, _COUNT)
    return {"color": _COLOURS[i], "linestyle": _DASHES[(i + turn) % len(_DASHES)]}


def style(label: str) -> dict[str, Any]:
    """The `color` and `linestyle` of the line with this label, for drawing to match.

    A label keeps the style that it first had, so a method looks the same in every figure. Only
    where two labels of one figure would look alike does one of them take another style there.
    """
    return _line(_PLACES.setdefault(label, len(_PLACES) % _COUNT))


def assign(ax: Axes, labels: Sequence[str]) -> list[dict[str, Any]]:
    """The looks of all the lines of some axes, markers included."""
    figure: Any = ax.get_figure(root=True)
    taken = vars(figure).setdefault("_clipax_places", {})
    # Two lines of one label are two lines still.
    keys = [(x, labels[:i].count(x)) if x in labels[:i] else x for i, x in enumerate(labels)]
    for key in keys:
        if key not in taken and key in _PLACES and _PLACES[key] not in taken.values():
            taken[key] = _PLACES[key]
    for key in keys:
        if key not in taken:
            first = [(len(_PLACES) + i) % _COUNT for i in range(_COUNT)]
            places = itertools.chain(first, itertools.count(_COUNT))
            taken[key] = next(place for place in places if place not in taken.values())
            _PLACES.setdefault(key, taken[key])
    markers = (_MARKERS[(taken[key] + taken[key] // (6 * _COUNT)) % _COUNT] for key in keys)
    return [_line(taken[key]) | {"marker": x} for key, x in zip(keys, markers, strict=True)]
