"""The float32 screen never changes a point's membership."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import ZERO_MEAN

import jaxgarch as jg
from jaxgarch.engine.batches import outranked_at, screened_at, series_batch
from jaxgarch.engine.context import running
from jaxgarch.engine.draws import permutations_for
from jaxgarch.inference.scope import criterion as scope_membership
from jaxgarch.inference.scope import criterion as scope_ranks
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.scope.alternatives import Robust
from jaxgarch.kernels.scope.method import Score
from jaxgarch.kernels.scope.screen import can_screen
from jaxgarch.kernels.scope.statistic import ScopeSpec

POINTS = np.random.default_rng(0).dirichlet([1, 1, 3], 256)
M = 40


def screened_share(returns, points, model=ZERO_MEAN, standardize=True, permutations=None):
    """Checks that every clear call is float64's, and gives the share of calls that were clear."""
    with running():
        spec, batch = ScopeSpec(model, Score(), standardize), series_batch(model, Inputs(returns))
        orders = permutations_for(len(returns), M, 0, (0, 0), permutations)
        wins = outranked_at(spec, points, batch, None, orders)
        below, above = screened_at(spec, points, batch, orders)
    assert (below <= wins).all()
    assert (above <= M - 1 - wins).all()
    return (below + above).mean() / (M - 1)


@pytest.mark.slow
def test_most_calls_are_clear(b):
    assert screened_share(b[:1000], POINTS) > 0.95


@pytest.mark.slow
def test_near_ties_are_left_to_float64(b):
    # Swapping two neighbours that differ by a part in a billion moves the score by about as much.
    returns = np.repeat(b[:100], 2) * np.tile([1, 1 + 1e-9], 100)
    orders = np.tile(np.arange(200), (M - 1, 1))
    for k, order in enumerate(orders):
        order[[2 * k, 2 * k + 1]] = 2 * k + 1, 2 * k
    flat = POINTS * [1, 1e-9, 0]
    assert screened_share(returns, flat, permutations=orders) == 0


@pytest.mark.slow
@given(st.floats(-30, 30))
def test_no_call_is_wrong_at_any_scale(b, exponent):
    scale = 10.0**exponent
    share = screened_share(scale * b[:300], POINTS * [scale**2, 1, 1])
    assert share > 0.9 or abs(exponent) > 5


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [True, False])
@given(st.integers(0, 1000))
def test_no_call_is_wrong_at_extreme_points(standardize, seed):
    random = np.random.default_rng(seed)
    points = 10 ** random.uniform([-14, -10, -8], [6, 2, 0.1], (256, 3))
    points[::2, 2] = np.abs(1 - points[::2, 2])
    assert screened_share(random.standard_t(2, 400), points, standardize=standardize) > 0


def test_only_sums_of_positive_terms_are_screened():
    assert can_screen(ScopeSpec(jg.Model(jg.GJR()), Score(), True), 1000)
    assert not can_screen(ScopeSpec(jg.Model(jg.EGARCH()), Score(), True), 1000)
    assert not can_screen(ScopeSpec(ZERO_MEAN, Robust(), True), 1000)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["", "wide"])
@pytest.mark.filterwarnings("ignore:These look like prices")
def test_a_screened_scan_has_the_ranks_and_members_of_a_plain_one(b, shape, monkeypatch):
    model, screens = jg.Model(jg.GJR()), []
    points = np.column_stack([np.full(256, 1e4), POINTS[:, :2], -POINTS[:, 1] / 2, POINTS[:, 2]])
    monkeypatch.setenv("JAXGARCH_KERNELS", shape)
    ranks = jg.scope(1e4 + b[:300], model, points=points, m=M).ranks
    monkeypatch.setattr(scope_ranks, "_STEPS_TO_SCREEN", 0)
    monkeypatch.setattr(
        scope_membership, "screened_at", lambda *args: screens.append(1) or screened_at(*args)
    )
    np.testing.assert_array_equal(jg.scope(1e4 + b[:300], model, points=points, m=M).ranks, ranks)
    assert len(screens) == 2
    for accepted in (4, 20, 36, 39):
        region = jg.scope(1e4 + b[:300], model, points=points, m=M, level=accepted / M, ranks=False)
        np.testing.assert_array_equal(region.inside, ranks <= accepted)
    assert len(screens) > 2
