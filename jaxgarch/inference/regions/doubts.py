"""Signs that the estimated mean or presample is too far off for a permutation test to be exact."""

import numpy as np

from jaxgarch.fitting.residual_tests import tail_index
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.wording import offered, option

_LEAST_TAIL_INDEX, _FEWEST = 1.7, 50
_EARLY, _PRESAMPLE_RATIO = 20, 4.0


def estimates_mean(model: Model) -> bool:
    return bool({item.name for item in model.mean.parameters} & set(model.free_names))


def mean_doubts(model: Model, residuals: np.ndarray) -> list[Note]:
    if not estimates_mean(model) or len(residuals) < _FEWEST:
        return []
    index = tail_index(residuals)[0]
    if not index < _LEAST_TAIL_INDEX:
        return []
    return [
        Note(
            "infinite_variance",
            f"The residuals' tail index is about {index:.1f}, so their variance is in doubt and a "
            "few of them can move the estimated mean. Coverage can then fall short. Subtract a "
            f"centre such as the median and use {option('mean', 'zero')}, or use "
            f"{option('dist', 't')}.",
        )
    ]


def presample_doubts(model: Model, returns: np.ndarray) -> list[Note]:
    """For a test that sums from the first period on."""
    if model.init not in ("sample", "rugarch") or len(returns) < 2 * _EARLY:
        return []
    squares = (returns - np.median(returns)) ** 2
    ratio = squares.mean() / max(squares[:_EARLY].mean(), 1e-300)
    if 1 / _PRESAMPLE_RATIO < ratio < _PRESAMPLE_RATIO:
        return []
    remedies = option("statistic", "robust"), option("hold", 50), option("presample", "union")
    return [
        Note(
            "presample",
            f"The presample is the whole series' variance, which is {ratio:.2g} times that of its "
            "first returns, as when the variance trends or explodes. Coverage can then fall far "
            "short. "
            + (
                "Use {}, {} or {}.".format(*remedies)
                if offered("hold")
                else "Use the robust statistic."
            ),
        )
    ]
