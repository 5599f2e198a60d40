"""Generators for `jg.study`: series that a GARCH(1,1) does not describe, with their true risk.

They are plain loops, so that the truth owes nothing to the library's recursions.
"""

from functools import partial

import numpy as np
from scipy import optimize, signal, stats

NU, BURN = 7, 500
NOISE = {"dist": "t", "nu": NU}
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


def _mixture_losses(weights, sizes, tail):
    """The VaR and ES of t noise times one of these volatilities."""
    scales = _SCALE * sizes
    var = optimize.brentq(lambda x: weights @ stats.t.sf(x / scales, NU) - tail, 0, 1e3)
    edge = var / scales
    beyond = scales * stats.t.pdf(edge, NU) * (NU + edge**2) / (NU - 1)
    return var, weights @ beyond / tail


def _stochastic_volatility(draws):
    """The truth is what the past returns imply, by a filter on a grid of log variances."""
    shocks = [random.standard_normal(BURN + draws.n) for random in draws.generators()]
    returns = np.exp(signal.lfilter([0.15], [1, -0.98], shocks) / 2) * draws.noise
    grid, variances = np.linspace(-4.5, 4.5, 181), []
    moves, sizes = stats.norm.pdf(grid, 0.98 * grid[:, None], 0.15), np.exp(grid / 2)
    weights = np.ones((len(returns), len(grid)))
    for now in returns.T:
        density = (1 + (now[:, None] / sizes) ** 2 / (NU - 2)) ** (-(NU + 1) / 2) / sizes
        weights = (weights * density) @ moves
        weights /= weights.sum(axis=1, keepdims=True)
        variances.append(weights @ sizes**2)
    return {
        "returns": returns[:, BURN:],
        "variance": np.transpose(variances[BURN - 1 :]),
        "risk": lambda tail: np.transpose([_mixture_losses(x, sizes, tail) for x in weights]),
    }


def _observation_driven(design, draws):
    variance = RECURSIONS[design](draws.noise.T)[BURN:].T
    return {
        "returns": np.sqrt(variance[:, :-1]) * draws.noise[:, BURN:],
        "variance": variance,
        "risk": lambda tail: -np.outer(draws.tail(tail), np.sqrt(variance[:, -1])),
    }


GENERATORS = {design: partial(_observation_driven, design) for design in RECURSIONS}
GENERATORS["Stochastic volatility"] = _stochastic_volatility
