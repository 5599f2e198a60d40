"""Whether a law's tails leave a family's expected variance finite."""

import math

from jaxgarch.models.laws.nig import NIG, tail_rates
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.variance import EGARCH, Realized

_TAIL_RATES = {"laplace": math.sqrt(2), "logistic": math.pi / math.sqrt(3)}


def _outgrows_tails(model: Model, p: Params, left: Scalar, right: Scalar) -> Scalar:
    """Whether E exp(left |z|) is infinite over the left tail, or E exp(right z) over the right."""
    rates = (_TAIL_RATES.get(model.dist.label, math.inf),) * 2
    rates = tail_rates(p) if isinstance(model.dist, NIG) else rates
    return (left >= rates[0]) | (right >= rates[1])


def lacks_moment(model: Model, p: Params) -> Scalar:
    """Whether the expected variance is infinite beyond one step. `p` may be traced."""
    if isinstance(model.variance, Realized):
        # The variance holds exp(c z^2), whose mean needs tails that fall as fast as the normal's.
        weight, law = p["alpha1"] * p["tau2"], model.dist.label
        heavy = p["nu"] <= 2 if law in ("ged", "sged") else law != "normal"
        return ((weight > 0) & heavy) | ((weight >= 0.5) & (law == "normal"))
    order = model.variance.moment_order(p)
    # Every law has a variance.
    lacking: Scalar = (
        False if isinstance(order, float) and order <= 2 else order > model.dist.tail_order(p)
    )
    for k in model.variance.lags if isinstance(model.variance, EGARCH) else ():
        size, sign = p[f"alpha{k}"], p[f"gamma{k}"]
        lacking = lacking | _outgrows_tails(model, p, size - sign, size + sign)
    return lacking
