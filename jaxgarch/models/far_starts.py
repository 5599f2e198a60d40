"""Start values for the mean, far from the usual ones, for likelihoods with several maxima.

All are stated for returns with unit variance.
"""

from itertools import product

import numpy as np

from jaxgarch.models.mean import ar_order, longest_lag
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params

_FREQUENCIES = 40


def shifted_starts(model: Model) -> list[Params]:
    """After a break in the mean, the mean on each side of it may give a maximum."""
    slow = model.variance._slow_start()
    if "mu" not in model.free_names or longest_lag(model.mean) or slow is None:
        return []
    return [{**slow, "mu": sign * size} for size in (0.3, 0.6, 0.9) for sign in (1, -1)]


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
