"""Innovation laws, each with mean 0 and variance 1."""

from jaxgarch.models.laws.base import Law
from jaxgarch.models.laws.ged import GED
from jaxgarch.models.laws.simple import Laplace, Logistic, Normal
from jaxgarch.models.laws.student import SkewT, StudentT

LAWS: dict[str, Law] = {
    law.label: law for law in (Normal(), StudentT(), SkewT(), Laplace(), GED(), Logistic())
}
