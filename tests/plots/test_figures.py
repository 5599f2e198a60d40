"""Figures are drawn from frames and arrays alone."""

import numpy as np
import pandas as pd
import pytest

import jaxgarch as jg
from jaxgarch.plots.region import EstimateMarks, RegionLayer, choose_axes, draw_region
from jaxgarch.plots.series import draw_violations

POINTS = pd.DataFrame(np.random.default_rng(0).uniform(size=(400, 2)), columns=["a", "b"])


def test_violations_are_marked_where_the_loss_passes_the_var():
    returns = pd.Series([1.0, -3.0, -1.0, -2.5])
    ax = draw_violations(returns, pd.Series(2.0, returns.index), 0.25, None).axes[0]
    assert ax.get_title() == "2 violations, 1.0 expected"
    assert ax.lines[-1].get_xydata().tolist() == [[1, -3], [3, -2.5]]


def test_axes_are_the_parameters_that_vary():
    assert choose_axes(POINTS.assign(c=1.0), None, None) == ["a", "b"]
    assert choose_axes(POINTS, "b", None) == ["b", "a"]
    assert choose_axes(POINTS.assign(a=1.0), None, None) == ["b"]
    with pytest.raises(jg.InputError, match="no parameter 'z'"):
        choose_axes(POINTS, "z", None)


def test_a_searched_region_fills_the_view():
    inside = (np.hypot(POINTS.a - 0.3, POINTS.b - 0.6) < 0.15).to_numpy()
    layer = RegionLayer(POINTS, inside, None, 0, 0.9, "disc", searched=True, plane=None)
    marks = EstimateMarks(np.array([0.3, 0.6]), None)
    ax = draw_region(layer, ["a", "b"], None, marks, None).axes[0]
    assert ax.get_xlim() == pytest.approx((0.1, 0.5), abs=0.05)
    assert ax.get_ylim() == pytest.approx((0.4, 0.8), abs=0.05)


def test_each_cell_with_an_accepted_point_is_drawn_as_inside():
    grid = pd.MultiIndex.from_product([np.arange(100.0)] * 3, names=list("abc")).to_frame(False)
    inside = (np.hypot(grid.a - 30, grid.b - 60) < 20) & ((grid.a + grid.b) % 100 == grid.c)
    layer = RegionLayer(grid, inside.to_numpy(), None, 0, 0.9, "disc", searched=False, plane=None)
    ax = draw_region(layer, ["a", "b"], None, None, None).axes[0]
    drawn = {x.get_label(): set(map(tuple, x.get_xydata())) for x in ax.lines}
    assert drawn["inside"] == set(zip(grid.a[inside], grid.b[inside], strict=True))
    assert len(drawn["rejected"]) == 100**2 - inside.sum()
    assert not drawn["rejected"] & drawn["inside"]
