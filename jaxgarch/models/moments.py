"""Whether a law's tails leave a family's expected variance finite."""

import math

from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.variance.egarch import EGARCH

_TAIL_RATES = {"laplace": math.sqrt(2), "logistic": math.pi / math.sqrt(3)}


def lacks_moment(model: Model, p: Params) -> Scalar:
    """Whether the expected variance is infinite beyond one step. `p` may be traced."""
    order = model.variance.moment_order(p)
    # Every law has a variance.
    lacking: Scalar = (
        False if isinstance(order, float) and order <= 2 else order > model.dist.tail_order(p)
    )
    if isinstance(model.variance, EGARCH):
        # exp(c |z|) has a mean only while c is below the rate at which the tails fall.
        rate = _TAIL_RATES.get(model.dist.label, math.inf)
        for k in model.variance.lags:
            lacking = lacking | (p[f"alpha{k}"] + abs(p[f"gamma{k}"]) >= rate)
    return lacking
