"""Simulated series with the true value of every row, from plain NumPy and `arch`'s laws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from arch.univariate import SkewStudent
from scipy import special

import jaxgarch as jg

_BURN, _NORMAL_SIZE = 1000, np.sqrt(2 / np.pi)
_FAMILIES = {"GARCH": jg.GARCH, "GJR": jg.GJR, "EGARCH": jg.EGARCH}


class Setting(NamedTuple):
    """The noise is Hansen's skewed t, or normal if `nu` is None. `law` is the fitted one."""

    n: int
    alpha: float
    beta: float
    nu: float | None = None
    skew: float = 0.0
    family: str = "GARCH"
    gamma: float = 0.0
    ar: float = 0.0
    law: str = "normal"

    @property
    def model(self):
        mean = jg.ARMA(ar=1) if self.ar else "constant"
        return jg.Model(_FAMILIES[self.family](), mean=mean, dist=self.law)

    @property
    def persistence(self):
        linear = self.alpha + self.gamma / 2 + self.beta
        return self.beta if self.family == "EGARCH" else linear

    @property
    def params(self):
        omega = 0.0 if self.family == "EGARCH" else 1 - self.persistence
        known = {"mu": 0.0, "ar1": self.ar, "omega": omega, "alpha1": self.alpha}
        known |= {"gamma1": self.gamma, "beta1": self.beta, "nu": self.nu, "skew": self.skew}
        return {name: known[name] for name in self.model.names}

    @property
    def noise(self):
        return "normal" if self.nu is None else "skewed" if self.skew else f"t{self.nu:g}"

    def quantile(self, u):
        if self.nu is None:
            return special.ndtri(u)
        return SkewStudent().ppf(u.ravel(), [self.nu, self.skew]).reshape(u.shape)

    def tail(self, share):
        """The noise's quantile, and its mean below that."""
        # Squared nodes crowd towards zero, where the quantile is steep.
        nodes = (np.arange(20_000) + 0.5) / 20_000
        below = np.average(self.quantile(share * nodes**2), weights=nodes)
        return self.quantile(np.array([share])), below

    def draws(self, random, shape):
        if self.skew:
            return self.quantile(random.uniform(size=shape))
        if self.nu is None:
            return random.standard_normal(shape)
        return random.standard_t(self.nu, shape) * np.sqrt(1 - 2 / self.nu)

    def step(self, variance, z):
        if self.family == "EGARCH":
            news = self.alpha * (np.abs(z) - _NORMAL_SIZE) + self.gamma * z
            return np.exp(news + self.beta * np.log(variance))
        growth = (self.alpha + self.gamma * (z < 0)) * z * z + self.beta
        return 1 - self.persistence + growth * variance


def simulate(setting, trials, seed, tail=0.01):
    """A panel, and each series' true rows."""
    noise = setting.draws(np.random.default_rng(seed), (_BURN + setting.n, trials))
    returns, variance, mean = np.empty_like(noise), np.ones(trials), np.zeros(trials)
    for t, z in enumerate(noise):
        returns[t] = mean + np.sqrt(variance) * z
        variance, mean = setting.step(variance, z), setting.ar * returns[t]
    edge, below = setting.tail(tail)
    fit = jg.evaluate(returns[_BURN:, 0], setting.model, setting.params)
    volatility = np.sqrt(variance)
    truth = {
        **setting.params,
        "persistence": setting.persistence,
        "half_life": np.log(0.5) / np.log(setting.persistence),
        "long_run_volatility": np.sqrt(fit.long_run_variance),
        "volatility": volatility,
        "var": -mean - volatility * edge,
        "es": -mean - volatility * below,
    }
    return returns[_BURN:], pd.DataFrame(truth)


def truths_ahead(setting, volatility, horizon, tail=0.01):
    """The volatility at `horizon`, and the summed return's VaR and ES, for GARCH with no mean."""
    noise = setting.draws(np.random.default_rng(0), (horizon, 1_000_000))
    grid, losses = np.geomspace(volatility.min(), volatility.max(), 12), []
    for first in grid:
        variance, total = first**2, 0.0
        for z in noise:
            variance, total = setting.step(variance, z), total + np.sqrt(variance) * z
        worst = -np.sort(total)[: round(tail * len(total))]
        losses.append([worst[-1], worst.mean()])
    var, es = (np.exp(np.interp(np.log(volatility), np.log(grid), x)) for x in np.log(losses).T)
    return np.sqrt(1 + setting.persistence ** (horizon - 1) * (volatility**2 - 1)), var, es
