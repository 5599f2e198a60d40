import numpy as np
from scipy import stats

import jaxgarch as jg
from jaxgarch.inference.regions.search import count_pieces, spread_points


def test_separate_pieces_are_counted():
    square = spread_points(2000, 2)
    discs = [np.hypot(*(square - centre).T) < 0.15 for centre in (0.2, 0.8)]
    assert (count_pieces(square, discs[0]), count_pieces(square, discs[0] | discs[1])) == (1, 2)


def test_the_ellipsoid_has_its_closed_form(b_fit):
    region = jg.ellipsoid(b_fit, level=0.9)
    reach = np.sqrt(stats.chi2.ppf(0.9, 3)) * b_fit.std_errors()
    np.testing.assert_allclose(region.intervals().upper[:3], b_fit.params + reach, rtol=1e-7)
    offsets = b_fit.std_errors().to_numpy() * np.random.default_rng(0).uniform(-1, 1, (200, 3))
    distances = np.sum(offsets @ np.linalg.inv(b_fit.cov()) * offsets, axis=1)
    given_points = jg.ellipsoid(b_fit, points=b_fit.params.to_numpy() + offsets)
    np.testing.assert_array_equal(given_points.inside, distances <= stats.chi2.ppf(0.9, 3))
