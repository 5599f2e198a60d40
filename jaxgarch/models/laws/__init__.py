"""Innovation laws, each with mean 0 and variance 1."""

import math

import jax.numpy as jnp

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


def tail_probability(law: Law, p: Params, z: Scalar, upper: Scalar) -> Scalar:
    """The probability above z where `upper`, and else below it."""
    if law not in LAWS.values():
        return jnp.where(upper, 1 - law.cdf(z, p), law.cdf(z, p))
    if "skew" in p:
        # The mirrored law keeps the digits that 1 - cdf would lose.
        mirrored = 1 / p["skew"] if isinstance(law, SteelT | SteelGED) else -p["skew"]
        p = {**p, "skew": jnp.where(upper, mirrored, p["skew"])}
    return law.cdf(jnp.where(upper, -z, z), p)


def tail_rates(law: Law, p: Params) -> tuple[Scalar, Scalar]:
    """The rates at which the left and the right tail fall, if they are exponential, or else inf."""
    rate = _TAIL_RATES.get(law.label, math.inf)
    return nig_tail_rates(p) if isinstance(law, NIG) else (rate, rate)
