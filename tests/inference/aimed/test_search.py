"""The aimed test against a plain loop, and the search against ranks on a dense grid."""

import numpy as np
import pytest
from reference import KNOWN_START, assert_rate, central_differences, garch_variances

import jaxgarch as jg
from jaxgarch.engine.context import running
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.aimed.aims import aimed_test, standard_search
from jaxgarch.inference.aimed.search import AimedSearch
from jaxgarch.inference.aimed.space import Space
from jaxgarch.inference.aimed.statistic import distances

pytestmark = pytest.mark.slow

BETA = np.array([0.0, 0.0, 1.0])


@pytest.fixture(autouse=True)
def _as_in_a_call():
    with running(), np.errstate(all="ignore"):
        yield


def search_of(fits, m=20, seed=0):
    test = aimed_test(fits[0].model, len(fits[0].returns), 0.9, m)
    return AimedSearch(Space([evaluation_of(fit) for fit in fits]), test, seed, {})


def accepts_beta(search, points):
    evidence, slopes = search.observe(points).evidence, np.broadcast_to(BETA, points.shape)
    aimed = distances(evidence, slopes[:, :, None], np.array([True]))[0][..., 0] ** 2
    critical = search.critical_values(points, slopes, np.ones(points.shape[1], bool))
    return np.maximum(aimed, evidence.guard) <= critical


@pytest.mark.parametrize("shape", ["", "wide"])
def test_the_aimed_term_equals_a_plain_version(b, shape, monkeypatch):
    """The plain one drops omega, and aims by the gradient with omega keeping the scale."""
    monkeypatch.setenv("JAXGARCH_KERNELS", shape)
    y, point = b[:400], np.array([0.2, 0.2, 0.6])
    z = (y / np.sqrt(garch_variances(y, 0.2, [0.2], [0.6], 1.0, 1.0)))[50:]
    slopes = central_differences(
        lambda p: np.log(garch_variances(y, p[0], p[1:2], p[2:], 1.0, 1.0)), point, 1e-6
    )[1:, 50:]
    excess = max(np.mean(z**2) / np.mean(np.abs(z)) ** 2 - np.pi / 2, 0.03)
    u = z**2 / (z**2 + np.mean(np.abs(z) ** 0.5) ** 4 * (3 + 1.6 / excess))
    means = slopes.mean(axis=1)
    x, w = slopes - means[:, None], (u - u.mean()) / u.std()
    aims = np.array([[1, 0] - point[1] * means, [0, 1]])
    solved = np.linalg.solve(x @ x.T, aims.T).T
    expected = -(solved @ x @ w) / np.sqrt(np.sum(solved * aims, axis=1))

    search = search_of([jg.evaluate(y, KNOWN_START, point)])
    evidence = search.observe(search.space.estimate).evidence
    found = distances(evidence, np.eye(3)[None, None, 1:], np.array([True, True]))[0]
    np.testing.assert_allclose(found[0, 0], expected, rtol=1e-4)
    assert accepts_beta(search, search.space.estimate).shape == (1, 1)


def test_betas_test_has_its_exact_level_without_a_variance():
    truth, accepted = np.array([0.3, 0.05, 0.5]), []
    noise = np.random.default_rng(2).standard_t(1.5, (400, 120))
    y, square, variance = np.empty_like(noise), 1.0, 1.0
    for t, z in enumerate(noise.T):
        variance = truth[0] + truth[1] * square + truth[2] * variance
        y[:, t] = np.sqrt(variance) * z
        square = y[:, t] ** 2
    for seed, rows in enumerate(y.reshape(20, 20, -1)):
        search = search_of([jg.evaluate(row, KNOWN_START, truth) for row in rows], 10, seed)
        accepted += list(accepts_beta(search, search.space.estimate)[:, 0])
    assert_rate(np.mean(accepted), 0.9, len(accepted))


def test_the_search_finds_the_ends_that_ranks_on_a_grid_give(b):
    fitted = evaluation_of(jg.fit(b[:1000], KNOWN_START))
    search, extent = standard_search([fitted], aimed_test(KNOWN_START, 1000, 0.9, 40), 0, None)
    beta, share = (
        x.ravel() for x in np.meshgrid(np.linspace(0.6, 0.98, 128), np.linspace(0.3, 0.98, 40))
    )
    grid = np.c_[(1 - beta) * (1 - share), (1 - beta) * share, beta]
    inside = beta[accepts_beta(search, grid[None])[0]]
    assert 0.6 < inside.min() < inside.max() < 0.98
    np.testing.assert_allclose(extent.ends[0, :, 2], [inside.min(), inside.max()], atol=0.006)
