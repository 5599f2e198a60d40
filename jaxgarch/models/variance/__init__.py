"""Variance families, one to a file."""

from collections.abc import Callable
from functools import partial

from jaxgarch.models.variance.aparch import APARCH
from jaxgarch.models.variance.base import Variance
from jaxgarch.models.variance.egarch import EGARCH
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.models.variance.gjr import GJR
from jaxgarch.models.variance.igarch import EWMA, IGARCH

FAMILIES: dict[str, Callable[..., Variance]] = {
    "garch": GARCH,
    "gjr": GJR,
    "egarch": EGARCH,
    "aparch": APARCH,
    "tarch": partial(APARCH, power=1),
    "igarch": IGARCH,
    "ewma": EWMA,
}
