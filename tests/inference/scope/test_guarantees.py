"""Labels and notes are true where ScoPe's assumptions fail."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import ZERO_MEAN, assert_rate
from releases.program import Rationed

import jaxgarch as jg
from jaxgarch.engine.archive import read_archive
from jaxgarch.engine.context import running
from jaxgarch.kernels.scope.alternatives import MeanScaledRobust

RELEASE = Path(__file__).parents[2] / "releases" / "081201a"
SMALL = {"m": 20, "resolution": 256}
POINTS = [*([0.5 * k, 0.05 * k, 0.8 - 0.1 * k] for k in range(1, 7)), [1e-4, 1, 0], [1e-5, 1, 0]]
RELEASED_RANKS = [18, 17, 17, 17, 18, 17, 20, 12]


def robust_call(stored, **run):
    test = stored._criterion
    returns = pd.Series(test.sample.values)
    return jg.scope(returns, test.model, points=POINTS, statistic="robust", m=20, seed=1, **run)


@pytest.mark.slow
def test_the_robust_statistic_has_no_piece_at_huge_alphas():
    panel = jg.simulate(jg.Model(dist="t"), [0, 0.04, 0.13, 0.83, 5], 500, paths=12, seed=1)
    absurd = np.array([[10.0**-k, 1.0, 0.0] for k in range(3, 8)])

    def share(statistic):
        regions = [jg.scope(y, ZERO_MEAN, points=absurd, statistic=statistic) for y in panel.T]
        with running():
            tests = [replace(region._criterion, profile=True) for region in regions]
            return np.mean([test.judge(absurd)["inside"].any() for test in tests])

    assert share("robust") == 0 < share(MeanScaledRobust())


def test_a_stored_robust_region_answers_with_the_test_that_made_it(tmp_path):
    region = jg.load(RELEASE / "results" / "scope-robust.jg")
    jg.save(region, tmp_path / "again.jg")
    for stored in (region, jg.load(tmp_path / "again.jg")):
        assert stored.contains(POINTS).tolist() == [rank <= 18 for rank in RELEASED_RANKS]
    assert robust_call(region).inside.tolist() != region.contains(POINTS).tolist()


def test_a_robust_checkpoint_from_format_1_is_finished_as_it_began(tmp_path):
    """The file holds the first of this call's four chunks."""
    stored, executor = jg.load(RELEASE / "results" / "scope-robust.jg"), Rationed()
    path = shutil.copy(RELEASE.parents[1] / "fixtures" / "format-1" / "robust.ckpt", tmp_path)
    for _ in range(2):
        resumed = robust_call(stored, checkpoint=path, chunk_size=2, executor=executor)
        assert resumed.ranks.tolist() == RELEASED_RANKS
        assert any("earlier weight" in note for note in resumed.notes)
    assert executor.count == 3
    assert read_archive(path, "checkpoint").version > 1


@pytest.mark.slow
def test_a_region_that_excludes_the_estimate_says_so(data_folder, b):
    nikkei = pd.read_csv(data_folder / "nikkei_returns.csv").iloc[:, -1].to_numpy()
    for y, excluded in ((nikkei, True), (b, False)):
        region = jg.scope(y, statistic="robust", m=20, resolution=2048, ranks=False)
        assert any("excludes the fit's estimate" in x for x in region.notes) == excluded


@pytest.mark.slow
def test_white_noise_is_called_heteroskedastic_at_the_error_rate(b):
    model, rejections = jg.Model(jg.EGARCH(), mean="zero"), []
    # The scanned flat point has a variance that explodes, so the constant one must decide.
    points = [[1.0, 0.0, 0.0, 50.0]]
    for seed, y in enumerate(np.random.default_rng(4).normal(size=(100, 200))):
        region = jg.scope(y, model, points=points, m=20, seed=seed)
        rejections.append(region.rejects_homoskedasticity())
    assert_rate(np.mean(rejections), 0.1, len(rejections), errors=3)
    assert jg.scope(b, model, statistic="robust", **SMALL).rejects_homoskedasticity()


@pytest.mark.slow
def test_a_held_parameter_has_no_projection(b):
    region = jg.scope(b[:300], **SMALL)
    with pytest.raises(jg.InputError, match="holds mu at one value"):
        region.project(lambda p: p["mu"])
    with pytest.warns(jg.JaxgarchWarning, match="leaves out that error"):
        mixed = region.project(lambda p: [p["mu"], p["mu"] + p["beta1"]])
    assert np.isnan(mixed.lower[0]) and mixed.lower[1] < mixed.upper[1]
    assert mixed.guarantee == "approximate"


@pytest.mark.slow
def test_a_doubtful_presample_or_mean_is_not_called_exact(b):
    grid, growing = {"alpha1": [0.1], "beta1": [0.8]}, b[:500] * np.exp(np.arange(500) / 100)
    region = jg.scope(growing, grid=grid, m=20)
    assert region.guarantee == "approximate"
    assert any("presample is the whole series" in note for note in region.notes)
    assert jg.scope(growing, grid=grid, m=20, statistic="robust").guarantee == "exact"
    given = jg.scope(growing, points=[0, 0.1, 0.1, 0.8], m=20, scale="target")
    assert given.guarantee == "approximate"
    cauchy = np.random.default_rng(1).standard_cauchy(500)
    region = jg.scope(cauchy, grid=grid, m=20, statistic="robust")
    assert region.guarantee == "approximate"
    assert any("estimated mean" in note for note in region.notes)
    assert jg.scope(cauchy, ZERO_MEAN, grid=grid, m=20, statistic="robust").guarantee == "exact"
