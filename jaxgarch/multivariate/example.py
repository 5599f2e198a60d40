"""A simulated panel, for trying the portfolio functions without a file."""

import numpy as np
import pandas as pd

from jaxgarch.kernels.correlation.recursion import correlation_of

_VOLATILITIES = {"bank": 0.016, "miner": 0.020, "bond": 0.004, "insurer": 0.013, "driller": 0.018}
_LONG_RUN = np.array(
    [
        [1.0, 0.35, -0.25, 0.7, 0.3],
        [0.35, 1.0, -0.1, 0.3, 0.6],
        [-0.25, -0.1, 1.0, -0.2, -0.15],
        [0.7, 0.3, -0.2, 1.0, 0.3],
        [0.3, 0.6, -0.15, 0.3, 1.0],
    ]
)
_DAYS, _A, _B, _NU, _ALPHA, _BETA = 1500, 0.025, 0.955, 7, 0.08, 0.9


def example_panel() -> pd.DataFrame:
    """Simulated daily log returns of five made-up assets over 1,500 days. They are not market data.

    The margins are GARCH(1,1) with alpha 0.08 and beta 0.9. The correlations are DCC with a = 0.025
    and b = 0.955, under a multivariate t with nu = 7.

    Examples:
        >>> import jaxgarch as jg
        >>> list(jg.example_panel())
        ['bank', 'miner', 'bond', 'insurer', 'driller']
    """
    # NumPy promises that this generator's stream will not change.
    random, size = np.random.RandomState(0), len(_LONG_RUN)
    q, variance, returns = _LONG_RUN, np.ones(size), np.empty((_DAYS, size))
    for day in returns:
        noise = random.standard_normal(size) * np.sqrt((_NU - 2) / random.chisquare(_NU))
        z = np.linalg.cholesky(correlation_of(q)) @ noise
        day[:] = np.sqrt(variance) * z
        variance = 1 - _ALPHA - _BETA + _ALPHA * day**2 + _BETA * variance
        q = (1 - _A - _B) * _LONG_RUN + _A * np.outer(z, z) + _B * q
    dates = pd.bdate_range("2019-01-01", periods=_DAYS, name="Date")
    return pd.DataFrame(returns, dates, list(_VOLATILITIES)) * pd.Series(_VOLATILITIES)
