import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from clipax import analysis, plots
from tests.helpers import made_up_result

INF = np.inf
NAMES = [r"_costs $\frac{$", "huge", "lost", "negative"]
PATHS = [[10, 1, 0.1, 0.01], [10, 1e10, 1e20, 1e30], [10, 1e38, INF, INF], [10, 1, -1e-3, -1e-3]]
RESULT = made_up_result(np.array(PATHS)[:, None] * np.array([[0.5], [1], [2]]), optimizer=NAMES)


def drawn(plot, *args, **kwargs):
    ax = plot(*args, ax=Figure().subplots(), **kwargs)
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def test_convergence_stays_readable_and_shows_every_failure():
    ax = drawn(plots.convergence, RESULT)
    bottom, top = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert 1e-3 < bottom < 0.01 < 1e4 < top < 1e5
    assert all(((bottom <= x.get_ydata()) & (x.get_ydata() <= top)).all() for x in ax.lines)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), PATHS[0], 1e-6)
    assert [x.get_xdata()[0] for x in ax.lines if x.get_marker() == "x"] == [2]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        NAMES[0],
        "huge (ends off the scale, at 1e+30)",
        "lost (3 of 3 diverged)",
        "negative (ends off the scale, at -0.001)",
    ]


def test_a_method_keeps_its_colour():
    together = [line.get_color() for line in drawn(plots.convergence, RESULT).lines[:2]]
    assert together[0] != together[1]
    for selection in ("huge", ["huge", "lost"]):
        alone = drawn(plots.convergence, RESULT.sel(optimizer=selection))
        assert alone.lines[0].get_color() == together[1] == plots.style("huge")["color"]


@pytest.mark.parametrize("value", [INF, np.nan, 0, 1])
def test_results_with_nothing_to_scale_by(value):
    result = made_up_result(np.full((2, 2, 1, 2), value), step=[1, 10], max_norm=[1, INF])
    last = result["gap"].isel(epoch=-1)
    for ax in (
        drawn(plots.convergence, result),
        drawn(plots.sensitivity, last, "max_norm"),
        drawn(plots.sensitivity, last, maximize=True),
        drawn(plots.heatmap, last, "step", "max_norm"),
    ):
        assert np.isfinite(ax.get_ylim()).all()


def test_sensitivity_has_a_row_for_what_was_never_reached():
    result = RESULT.rename(optimizer="step").assign_coords(step=[1, 10, 100, 0.1])
    ax = drawn(plots.sensitivity, analysis.epochs_to_accuracy(result, 0.1))
    x, y = ax.lines[-1].get_data()
    assert (ax.get_xscale(), x.tolist(), y[:2].tolist()) == ("log", [0.1, 1, 10, 100], [2, 2])
    assert 3 < y[2] == y[3] == ax.texts[0].get_position()[1] < ax.get_ylim()[1]


def test_heatmap_marks_the_best_and_the_lost():
    result = made_up_result(
        [[[[3]], [[INF]]], [[[1e30]], [[2]]], [[[1]], [[4]]]], step=[1, 2, 3], q=[5, 6]
    )
    ax = drawn(plots.heatmap, result["gap"], "step", "q")
    assert [np.ravel(line.get_data()).tolist() for line in ax.lines] == [[0, 1], [2, 0]]
    assert ax.images[0].get_clim() == (1, 1e6)


def test_bad_axes():
    with pytest.raises(ValueError, match=r"x='step'.*optimizer"):
        plots.sensitivity(RESULT["gap"].isel(epoch=0))
    with pytest.raises(ValueError, match="isel"):
        plots.sensitivity(RESULT["gap"], "optimizer")
