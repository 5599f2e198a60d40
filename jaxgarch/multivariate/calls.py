"""The public calls that take a `DCCFit` in place of their first argument."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

from jaxgarch.errors import InputError
from jaxgarch.fitting.simulate import simulate as simulate_one
from jaxgarch.inference.bootstrap.of_fit import bootstrap as bootstrap_one
from jaxgarch.interval_table.build import intervals as intervals_of_one
from jaxgarch.multivariate.bootstrap import bootstrap as bootstrap_panel
from jaxgarch.multivariate.forecast import forecast as forecast_panel
from jaxgarch.multivariate.intervals import intervals as intervals_of_panel
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.multivariate.risk import value_at_risk as risk_of_panel
from jaxgarch.multivariate.rolling import rolling as rolling_panel
from jaxgarch.multivariate.simulate import simulate as simulate_panel
from jaxgarch.risk.forecast import forecast as forecast_one
from jaxgarch.risk.rolling import rolling as rolling_one
from jaxgarch.risk.value_at_risk import value_at_risk as risk_of_one

_One = ParamSpec("_One")
_Panel = ParamSpec("_Panel")
_OfOne = TypeVar("_OfOne", covariant=True)
_OfPanel = TypeVar("_OfPanel", covariant=True)


class _Either(Protocol[_One, _OfOne, _Panel, _OfPanel]):
    @overload
    def __call__(self, *args: _One.args, **kwargs: _One.kwargs) -> _OfOne: ...
    @overload
    def __call__(self, *args: _Panel.args, **kwargs: _Panel.kwargs) -> _OfPanel: ...


def _either(
    one: Callable[_One, _OfOne], panel: Callable[_Panel, _OfPanel]
) -> _Either[_One, _OfOne, _Panel, _OfPanel]:
    """`one`, except that a `DCCFit` goes to `panel`. The layers below know nothing of panels."""
    first, *options = inspect.signature(one).parameters
    unoffered = set(options) - set(inspect.signature(panel).parameters)

    @functools.wraps(one)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not args and isinstance(kwargs.get(first, kwargs.get("fit")), DCCFit):
            args = (kwargs.pop(first if first in kwargs else "fit"),)
        if not args or not isinstance(args[0], DCCFit):
            return one(*args, **kwargs)
        for name in filter(unoffered.__contains__, kwargs):
            raise InputError(
                f"{one.__name__} takes {name}= for one series only, so leave it out for a DCCFit. "
                "Each asset's own fit is fit.margins[name]."
            )
        return panel(*args, **kwargs)

    call.__module__, call.__doc__ = __name__, f"{one.__doc__}\n\n    {panel.__doc__}"
    return cast("_Either[_One, _OfOne, _Panel, _OfPanel]", call)


bootstrap = _either(bootstrap_one, bootstrap_panel)
forecast = _either(forecast_one, forecast_panel)
intervals = _either(intervals_of_one, intervals_of_panel)
rolling = _either(rolling_one, rolling_panel)
simulate = _either(simulate_one, simulate_panel)
value_at_risk = _either(risk_of_one, risk_of_panel)
