"""Variance families, one to a file."""

from collections.abc import Callable
from functools import partial

from jaxgarch.models.variance.aparch import APARCH
from jaxgarch.models.variance.base import Variance
from jaxgarch.models.variance.component import Component
from jaxgarch.models.variance.egarch import EGARCH
from jaxgarch.models.variance.figarch import FIGARCH
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.models.variance.gjr import GJR
from jaxgarch.models.variance.harch import HARCH
from jaxgarch.models.variance.igarch import EWMA, IGARCH
from jaxgarch.models.variance.nagarch import NAGARCH
from jaxgarch.models.variance.realized import Realized

WITH_ORDERS: dict[str, Callable[..., Variance]] = {
    "garch": GARCH,
    "gjr": GJR,
    "egarch": EGARCH,
    "aparch": APARCH,
    "tarch": partial(APARCH, power=1),
    "igarch": IGARCH,
    "ewma": EWMA,
    "nagarch": NAGARCH,
}
"""The families that take `(arch, garch)`."""

FAMILIES: dict[str, Callable[..., Variance]] = {
    **WITH_ORDERS,
    "component": Component,
    "figarch": FIGARCH,
    "harch": HARCH,
    "realized": Realized,
}
