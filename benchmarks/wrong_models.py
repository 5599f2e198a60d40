"""Series that a GARCH(1,1) does not describe, each with the true risk of its next period.

They are simulated by plain loops, so that the truth owes nothing to the library.
"""

import numpy as np
from scipy import optimize, signal, stats

NU, BURN = 7, 500
_SCALE = np.sqrt((NU - 2) / NU)
_MEAN_SIZE = _SCALE * stats.t(NU).expect(abs)


def _threshold(omega, alpha, gamma, beta, tripled_after=np.inf):
    def variances(z):
        h = np.ones((len(z) + 1, z.shape[1]))
        for t, now in enumerate(z):
            level = omega * (3 if t - BURN >= tripled_after * (len(z) - BURN) else 1)
            h[t + 1] = level + ((alpha + gamma * (now < 0)) * now**2 + beta) * h[t]
        return h

    return variances


def _exponential(news):
    def variances(z):
        return np.exp(signal.lfilter([0, 1], [1, -0.98], news(np.r_[z, z[:1]]), axis=0))

    return variances


def _t_score(z):
    bounded = (NU + 1) * z * z / (NU - 2 + z * z)
    return 0.06 * (bounded - 1) - 0.05 * np.sign(z) * bounded


RECURSIONS = {
    "GARCH": _threshold(0.02, 0.08, 0, 0.90),
    "GJR, strong": _threshold(0.02, 0.01, 0.14, 0.90),
    "GJR, mild": _threshold(0.02, 0.03, 0.06, 0.92),
    "EGARCH": _exponential(lambda z: 0.12 * (np.abs(z) - _MEAN_SIZE) - 0.12 * z),
    "Beta-t-EGARCH": _exponential(_t_score),
    "Break": _threshold(0.05, 0.08, 0, 0.87, tripled_after=0.7),
}
DESIGNS = (*RECURSIONS, "Stochastic volatility")


def _mixture_risk(weights, sizes, tail):
    """The volatility, VaR and ES of t noise times one of these volatilities."""
    scales = _SCALE * sizes
    var = optimize.brentq(lambda x: weights @ stats.t.sf(x / scales, NU) - tail, 0, 1e3)
    edge = var / scales
    beyond = scales * stats.t.pdf(edge, NU) * (NU + edge**2) / (NU - 1)
    return np.sqrt(weights @ sizes**2), var, weights @ beyond / tail


def _stochastic_volatility(z, random, tail):
    """The truth is what the past returns imply, by a filter on a grid of log variances."""
    logs = signal.lfilter([0.15], [1, -0.98], random.standard_normal(z.shape), axis=0)
    returns, grid = np.exp(logs / 2) * z, np.linspace(-4.5, 4.5, 181)
    moves, sizes = stats.norm.pdf(grid, 0.98 * grid[:, None], 0.15), np.exp(grid / 2)
    weights = np.ones((z.shape[1], len(grid)))
    for now in returns:
        density = (1 + (now[:, None] / sizes) ** 2 / (NU - 2)) ** (-(NU + 1) / 2) / sizes
        weights = (weights * density) @ moves
        weights /= weights.sum(axis=1, keepdims=True)
    return returns[BURN:], np.array([_mixture_risk(x, sizes, tail) for x in weights])


def trials(design, n, count, seed, tail=0.01):
    """Returns (n, count), and each column's next volatility, VaR and ES."""
    random = np.random.default_rng([seed, DESIGNS.index(design)])
    z = _SCALE * random.standard_t(NU, (BURN + n, count))
    if design not in RECURSIONS:
        return _stochastic_volatility(z, random, tail)
    sizes = np.sqrt(RECURSIONS[design](z))
    return (sizes[:-1] * z)[BURN:], np.outer(sizes[-1], _mixture_risk(*np.ones((2, 1)), tail))
