"""Start values far from the usual ones, for likelihoods with several maxima.

All are stated for returns with unit variance.
"""

import math
from itertools import product

import numpy as np

from jaxgarch.models.mean import ar_order, longest_lag
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, numbered
from jaxgarch.models.variance import HARCH, NAGARCH, Component
from jaxgarch.models.variance.aparch import APARCH
from jaxgarch.models.variance.egarch import EGARCH
from jaxgarch.models.variance.gjr import GJR
from jaxgarch.models.variance.igarch import IGARCH
from jaxgarch.models.variance.lagged import Lagged

_SPREAD, _FREQUENCIES = 16, 40


def _evenly(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly, by steps of the primes' square roots."""
    return (
        np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:size]) + 0.5
    ) % 1


def _shared(stem: str, order: int, amount: float, u: float) -> dict[str, float]:
    """`amount` on one lag, or spread over all."""
    chosen = int(u * (order + 1))
    shares = [1 / order if chosen == order else float(k == chosen) for k in range(order)]
    return {name: amount * x for name, x in zip(numbered(stem, order), shares, strict=True)}


def spread_starts(model: Model) -> list[Params]:
    """Points across the variance family's whole space."""
    family = model.variance
    if not isinstance(family, Lagged):
        items = family.parameters
        units = np.random.default_rng(0).uniform(size=(_SPREAD, family.scan_size))
        usable = family.scan_size == len(items) or isinstance(family, HARCH)
        points = [family.scan_point(list(unit)) for unit in units] if usable else []
        constant = {"omega": 1.0, **{item.name: 0.0 for item in items[1:]}}
        return points + [constant] * isinstance(family, Component)
    gammas = "gamma1" in model.names
    count = _SPREAD * (1 + gammas + (family.state_size > 1) + 3 * ("delta" in model.names))
    found: list[Params] = []
    for u in _evenly(count if family.arch + family.garch else 0, 8):
        persistence, share, tilt = 1 - u[0] ** 2.5, u[1] ** 2, 2 * u[2] - 1
        alpha, beta = persistence * share, persistence * (1 - share)
        gamma = 0.98 * math.sin(math.pi / 2 * tilt)
        point = {"omega": (1 - persistence) * math.exp(0.5 - 2.5 * u[3])}
        if isinstance(family, EGARCH):
            alpha, beta, gamma = (1.2 * u[3] - 0.2) * u[1], persistence, 0.6 * tilt * u[1]
            point["omega"] = 0.0
        elif isinstance(family, IGARCH):
            alpha, beta = min(1.2 * u[1], 1.0), max(1 - 1.2 * u[1], 0.0)
        elif isinstance(family, GJR):
            alpha, gamma = alpha * (1 - tilt), 2 * alpha * tilt
        elif isinstance(family, NAGARCH):
            gamma = 4 * tilt * abs(tilt)
            alpha /= family.loading({"alpha1": 1.0, "gamma1": gamma}, 1, None)
        point |= _shared("alpha", family.arch, alpha, u[4]) | {"delta": 0.3 + 3.7 * u[6] ** 2}
        point |= _shared("beta", family.garch, beta, u[5])
        if isinstance(family, EGARCH | GJR | APARCH | NAGARCH):
            point |= _shared("gamma", family.arch, gamma, u[4])
        point["mu"] = 0.3 * (u[7] - 0.5)
        own = model.names
        found.append({name: value for name, value in point.items() if name in own})
    return found


def shifted_starts(model: Model) -> list[Params]:
    """After a break in the mean, the mean on each side of it may give a maximum."""
    family = model.variance
    if "mu" not in model.free_names or longest_lag(model.mean) or not isinstance(family, Lagged):
        return []
    quiet = family.start_at(0.1, 0.895)
    return [{**quiet, "mu": sign * size} for size in (0.3, 0.6, 0.9) for sign in (1, -1)]


def cancelling_starts(model: Model) -> list[Params]:
    """AR and MA polynomials that share their roots.

    Each gives white noise, and beside it the likelihood may have a maximum that fits one peak or
    trough of the spectrum.
    """
    order = min(ar_order(model.mean), model.mean.ma)
    reals = [sign * size for size in (0.5, 0.85, 0.96, 0.995) for sign in (1, -1)]
    shared: list[list[complex]] = [[root] for root in reals] if order else []
    if order > 1:
        angles = np.pi * (np.arange(2 * _FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        roots = np.append(0.985 * np.exp(1j * angles), 0.88 * np.exp(1j * angles[2::5]))
        shared += [[root, root.conjugate()] for root in roots]
        shared += [[a, b] for a, b in (*product((0.7, 0.97), (-0.97, -0.7, 0.9)), (-0.9, -0.97))]
    # A slow drift in the mean gives a maximum with the MA root on the circle.
    found: list[Params] = [
        {**variance, "ar1": sign * size, "ma1": -sign * 0.9999}
        for variance in model.variance.starts()[: 3 * bool(order)]
        for sign, size in ((1, 0.95), (1, 0.99), (-1, 0.98))
    ]
    for sign, size in product((1, -1), (0.96, 0.985)) if order > 1 else ():
        ar = {"ar1": 2 * sign * size, "ar2": -(size**2) - 2e-4}
        found.append({**ar, "ma1": -1.9985 * sign, "ma2": 0.9995})
    # One order too many puts such a pair beside the series' own slow root.
    for root in [*reals, 0.9999, -0.9999] if order > 1 else ():
        slow = 0.985 * root
        found.append(
            {"ar1": 0.99 + slow, "ar2": -0.99 * slow, "ma1": -0.2 - root, "ma2": 0.2 * root}
        )
    for factors in shared:
        terms = list(enumerate(np.poly(factors).real[1:], 1))
        found.append({f"ar{k}": -c for k, c in terms} | {f"ma{k}": c for k, c in terms})
    return found
