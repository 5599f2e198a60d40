"""Innovation laws, each with mean 0 and variance 1."""

from jaxgarch.models.laws.base import Law
from jaxgarch.models.laws.ged import GED
from jaxgarch.models.laws.johnson import JohnsonSU
from jaxgarch.models.laws.nig import NIG
from jaxgarch.models.laws.simple import Laplace, Logistic, Normal
from jaxgarch.models.laws.skewed import SteelGED, SteelT
from jaxgarch.models.laws.student import SkewT, StudentT

_KINDS = (Normal, StudentT, SkewT, Laplace, GED, Logistic, SteelT, SteelGED, JohnsonSU, NIG)
LAWS: dict[str, Law] = {law.label: law for law in (kind() for kind in _KINDS)}
