"""Innovation laws, each with mean 0 and variance 1."""

import math

from jaxgarch.models.laws.base import Law
from jaxgarch.models.laws.ged import GED
from jaxgarch.models.laws.johnson import JohnsonSU
from jaxgarch.models.laws.nig import NIG, nig_tail_rates
from jaxgarch.models.laws.simple import Laplace, Logistic, Normal
from jaxgarch.models.laws.skewed import SteelGED, SteelT
from jaxgarch.models.laws.student import SkewT, StudentT
from jaxgarch.models.parameter import Params, Scalar

_KINDS = (Normal, StudentT, SkewT, Laplace, GED, Logistic, SteelT, SteelGED, JohnsonSU, NIG)
LAWS: dict[str, Law] = {law.label: law for law in (kind() for kind in _KINDS)}

_TAIL_RATES = {"laplace": math.sqrt(2), "logistic": math.pi / math.sqrt(3)}


def tail_rates(law: Law, p: Params) -> tuple[Scalar, Scalar]:
    """The rates at which the left and the right tail fall, if they are exponential, or else inf."""
    rate = _TAIL_RATES.get(law.label, math.inf)
    return nig_tail_rates(p) if isinstance(law, NIG) else (rate, rate)
