import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    B_PARAMS,
    KNOWN_START,
    ZERO_MEAN,
    assert_rate,
    assert_uniform,
    central_differences,
    garch_variances,
    metric,
    scope_rank,
)
from scipy import stats

import jaxgarch as jg
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.kernels.scope.alternatives import Robust

POINTS = np.random.default_rng(0).dirichlet([1, 1, 3], 200)


def permutations(count, length, hold=0):
    random = np.random.default_rng(1)
    return np.array([np.r_[:hold, hold + random.permutation(length - hold)] for _ in range(count)])


@pytest.mark.parametrize(
    ("arch", "garch", "standardize", "hold"),
    [(1, 1, False, 0), (2, 1, True, 0), (1, 2, True, 9), (2, 0, False, 0)],
)
def test_ranks_equal_a_plain_loop_from_the_paper(b, arch, garch, standardize, hold):
    y, orders = b[:80] / 50, permutations(19, 80, hold)
    points = np.random.default_rng(2).dirichlet(np.ones(1 + arch + garch), 12) * [
        4e-4,
        *[1] * (arch + garch),
    ]
    model = jg.Model(jg.GARCH(arch, garch), hold_back=hold)
    region = jg.scope(
        y,
        model,
        points=np.c_[np.full(12, 1e-3), points],
        permutations=orders,
        standardize=standardize,
    )
    shocks = y - 1e-3
    expected = [
        scope_rank(
            shocks,
            p[0],
            p[1 : 1 + arch],
            p[1 + arch :],
            np.mean(shocks**2),
            orders,
            standardize,
            hold,
        )
        for p in points
    ]
    assert region.ranks.tolist() == expected
    assert len(set(expected)) > 2
    np.testing.assert_array_equal(region.inside, region.ranks <= 18)


@pytest.mark.slow
def test_a_series_beyond_the_cache_gets_the_plain_loops_ranks():
    y = np.random.default_rng(3).standard_normal(16_421)
    orders = permutations(9, len(y), 5)
    points = np.array([[1 - alpha - 0.5, alpha, 0.5] for alpha in (0.001, 0.004, 0.01, 0.03)])
    region = jg.scope(y, KNOWN_START, points=points, permutations=orders, hold=5, standardize=False)
    expected = [scope_rank(y, p[0], p[1:2], p[2:], 1.0, orders, False, 5) for p in points]
    assert region.ranks.tolist() == expected
    assert len(set(expected)) > 2


@pytest.mark.slow
def test_robust_ranks_equal_a_plain_version(b):
    y, orders, settings = b[:120], permutations(19, 120, 10), Robust()

    def statistic(z, point):
        path, variance, square = [], 1.0, 1.0
        for value in z:
            variance = point @ [1, square, variance]
            path.append(variance**0.5 * value)
            square = path[-1] ** 2
        slopes = central_differences(
            lambda p: np.log(garch_variances(path, p[0], p[1:2], p[2:], 1.0, 1.0)), point, 1e-7
        )[:, 10:]
        x = np.array([slopes[1] - slopes[0], slopes[2]])
        u = z[10:] ** 2 / (settings.knee * np.mean(np.abs(z[10:]) ** 0.5) ** 4 + z[10:] ** 2)
        x, u = x - x.mean(axis=1, keepdims=True), u - u.mean()
        past = np.array([u[:t] @ settings.memory ** np.arange(t)[::-1] for t in range(len(u))])
        return max(
            (x @ u) @ np.linalg.solve(x @ x.T, x @ u),
            settings.balance * (u @ past) ** 2 / (past @ past),
        )

    expected = []
    for point in POINTS[:6]:
        z = y / np.sqrt(garch_variances(y, point[0], point[1:2], point[2:], 1.0, 1.0))
        expected.append(
            1 + sum(statistic(z, point) > statistic(z[order], point) for order in orders)
        )
    region = jg.scope(
        y,
        KNOWN_START,
        points=POINTS[:6],
        permutations=orders,
        hold=10,
        statistic="robust",
        standardize=False,
    )
    assert region.ranks.tolist() == expected


NOISES = {
    "normal": (stats.norm.ppf, B_PARAMS),
    "skewed": (lambda u: stats.expon.ppf(u) - 1, B_PARAMS),
    "infinite variance": (stats.t(1.5).ppf, {"omega": 0.5, "alpha1": 0.05, "beta1": 0.3}),
    "discrete": (lambda u: np.where(u < 0.85, 0.5, -2.0), B_PARAMS),
    "two points": (lambda u: np.sign(u - 0.5), B_PARAMS),
    "explosive": (stats.norm.ppf, {"omega": 0.1, "alpha1": 0.6, "beta1": 0.9}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These look like prices")
@pytest.mark.filterwarnings("ignore:Trading seems to have halted")
@pytest.mark.parametrize("statistic", ["score", "robust"])
@pytest.mark.parametrize("noise", NOISES)
def test_the_rank_at_the_truth_is_uniform(noise, statistic):
    quantile, truth = NOISES[noise]
    draws, ranks = quantile(np.random.default_rng(3).uniform(size=(30, 250))), []
    variance, square, panel = 1.0, 1.0, []
    for z in draws:
        variance = truth["omega"] + truth["alpha1"] * square + truth["beta1"] * variance
        panel.append(np.sqrt(variance) * z)
        square = panel[-1] ** 2
    for seed, y in enumerate(np.array(panel).T):
        ranks.append(
            jg.scope(
                y, KNOWN_START, points=truth, m=5, level=0.8, seed=seed, statistic=statistic
            ).ranks[0]
        )
    assert_uniform(ranks, 5)


@pytest.mark.slow
def test_coverage_holds_with_the_mean_and_presample_estimated():
    methods = ["scope", {"name": "scope", "statistic": "robust"}]
    table = jg.study(
        jg.Model(dist="t"),
        [0.05, 0.01, 0.07, 0.92, 5],
        n=500,
        fit_model=jg.Model(),
        methods=methods,
        trials=1024,
    )
    assert_rate(metric(table, "coverage", "scope"), 0.9, 1024)
    assert_rate(metric(table, "coverage", "scope robust"), 0.9, 1024)


@pytest.mark.slow
def test_the_default_intervals_cover():
    truth = pd.Series({"mu": 0.03, **B_PARAMS, "nu": 6})
    panel = jg.simulate(jg.Model(dist="t"), truth, 400, paths=12)
    goals = {**truth, "alpha1/omega": 2, "persistence": 0.95}
    ends = pd.concat(
        [jg.scope(y, m=20, resolution=256, seed=k).intervals() for k, y in enumerate(panel.T)]
    )
    covered = (ends.lower <= ends.index.map(goals)) & (ends.index.map(goals) <= ends.upper)
    assert covered.groupby(level=0).sum().min() >= 9


@pytest.fixture(scope="module")
def scanned(b):
    return jg.scope(b[:1000], ZERO_MEAN, statistic="robust", resolution=1024)


@pytest.mark.slow
def test_a_scan_profiles_the_scale_and_labels_its_intervals(b, scanned):
    point = scanned.points[scanned.inside].iloc[0]
    assert np.mean(jg.evaluate(b[:1000], ZERO_MEAN, point).residuals ** 2) == pytest.approx(
        1, abs=1e-6
    )
    assert scanned.contains(point * [7, 7, 1])
    assert not scanned.contains({"omega": 1, "alpha1": 0.01, "beta1": 0.1})
    assert scanned.intervals().guarantee.to_dict() == {
        "alpha1/omega": "conservative",
        "beta1": "conservative",
        "omega": "approximate",
        "alpha1": "approximate",
        "persistence": "approximate",
    }
    assert tuple(scanned.project(lambda p: p["alpha1"] + p["beta1"])) == pytest.approx(
        tuple(scanned.intervals().loc["persistence"][:2])
    )


@pytest.mark.slow
def test_a_scan_agrees_with_a_dense_fill(scanned):
    share, beta = spread_points(6000, 2).T
    inside = scanned.contains(np.c_[(1 - beta) * (1 - share), (1 - beta) * share, beta])
    assert scanned.relative_area == pytest.approx(inside.mean(), rel=0.15)
    lower, upper = scanned.intervals().loc["beta1"][:2]
    assert lower - 0.005 <= beta[inside].min() <= lower + 0.03
    assert upper + 0.005 >= beta[inside].max() >= upper - 0.03


def test_an_interior_estimate_has_rank_one(b):
    fit = jg.fit(b[:1000], ZERO_MEAN)
    assert jg.scope(b[:1000], ZERO_MEAN, points=fit.params, standardize=False).ranks[0] == 1
    assert jg.scope(b[:1000], ZERO_MEAN, points=fit.params).inside[0]


@pytest.mark.slow
@given(st.integers(1, 19), st.integers(0, 1000))
def test_membership_alone_decides_as_the_ranks_do(b, accepted, seed):
    full, quick = (
        jg.scope(b[:150], KNOWN_START, points=POINTS, m=20, level=accepted / 20, seed=seed, ranks=x)
        for x in (True, False)
    )
    np.testing.assert_array_equal(quick.inside, full.inside)
    assert quick.ranks is None


@pytest.mark.slow
@given(st.floats(-12, 12))
def test_ranks_do_not_depend_on_the_units(b, exponent):
    c = 10.0**exponent
    ranks = jg.scope(c * b[:150], ZERO_MEAN, points=POINTS[:30] * [c * c, 1, 1]).ranks
    np.testing.assert_array_equal(ranks, jg.scope(b[:150], ZERO_MEAN, points=POINTS[:30]).ranks)


def test_overflow_is_outside_and_a_singular_information_is_not_nan(b):
    region = jg.scope(b[:1000], KNOWN_START, points=[[1, 1, 50.0]], m=20)
    assert region.ranks.tolist() == [20]
    assert "empty" in repr(region)
    assert region.intervals().lower.isna().all()
    flat = [[1, 0, 0], [0.5, 0, 0.5], [0.1, 0.1, 0.8]]
    for y in (b[:3], np.tile([1.0, -1.0], 20)):
        ranks = np.array(
            [
                jg.scope(
                    y, KNOWN_START, points=flat, m=5, level=0.8, statistic="robust", seed=k
                ).ranks
                for k in range(30)
            ]
        )
        assert set(ranks.ravel()) <= set(range(1, 6))
        assert (ranks.min(axis=0) < 5).all()


def test_the_union_over_presamples_contains_each_region(b):
    union = jg.scope(b[:150], ZERO_MEAN, points=POINTS, m=20, presample=[1.0, 9.0])
    single = jg.scope(b[:150], KNOWN_START, points=POINTS, m=20)
    assert (union.ranks <= single.ranks).all()
    assert (union.ranks < single.ranks).any()
    assert union.guarantee == "conservative"


def test_grids_and_the_papers_triangle(b, b_fit):
    sliced = jg.scope(
        b, ZERO_MEAN, grid={"beta1": np.linspace(0.7, 0.9, 9), "omega": np.linspace(0.02, 0.1, 8)}
    )
    assert len(sliced.points) == 72
    assert (sliced.points.alpha1 == b_fit.params["alpha1"]).all()
    assert any("edge of the grid" in note for note in sliced.notes)
    triangle = jg.scope(b[:200], ZERO_MEAN, scale="target", resolution=256)
    np.testing.assert_allclose(
        triangle.points.omega,
        (1 - triangle.points.alpha1 - triangle.points.beta1) * np.mean(b[:200] ** 2),
        atol=1e-12,
    )
    assert triangle.guarantee == "approximate"
    assert any("statistic='robust'" in note for note in triangle.notes)
    assert [ax.get_xlabel() for ax in (sliced.plot().axes[0], triangle.plot().axes[0])] == [
        "omega",
        "alpha1",
    ]


@pytest.mark.slow
def test_a_statistic_of_ones_own(b):
    def score(residuals, gradients):
        return jnp.sum(((1 - residuals**2) @ gradients) ** 2)

    own, named = (
        jg.scope(b[:100], KNOWN_START, points=POINTS[:40], m=20, statistic=x).ranks
        for x in (score, "score")
    )
    np.testing.assert_array_equal(own, named)
    with pytest.raises(jg.InputError, match=r"shape \(100,\), but a scalar"):
        jg.scope(b[:100], KNOWN_START, points=POINTS[:4], statistic=lambda z, g: z)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.953}, "nearest is level=0.95"),
        ({"level": 90}, "between 0 and 1"),
        ({"m": 10**6}, "past the limit"),
        (
            {"points": [[0.1, 0.1, 0.8], [0.1, -0.1, 0.8]]},
            "Row 1 of points.*alpha1 must be at least 0",
        ),
        ({"points": [[0.1, 0.1]]}, "3 values"),
        ({"points": {"omega": 1, "alpha": 0.1, "beta1": 0.1}}, "unknown name alpha"),
        ({"permutations": np.zeros((9, 50), int)}, "Row 0 of permutations is not a permutation"),
        ({"permutations": permutations(9, 49)}, r"must be \(m - 1, 50\)"),
        ({"permutations": permutations(9, 50), "hold": 5}, "held in place"),
        ({"grid": dict.fromkeys(B_PARAMS, np.ones(1000))}, "past the limit"),
        ({"statistic": "wald"}, "'score', 'robust'"),
    ],
)
def test_bad_requests_are_named(b, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.scope(b[:50], ZERO_MEAN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jg.EWMA(), jg.IGARCH()], ids=["ewma", "igarch"])
def test_the_default_scan_covers_an_integrated_model(b, family):
    model = jg.Model(family, mean="zero")
    region = jg.scope(b[:300], model, m=10, resolution=256)
    assert list(region.points) == list(model.names)
    assert region.points.alpha1.min() < 0.05 < 0.9 < region.points.alpha1.max()
    assert 0 < region.inside.mean() < 1
