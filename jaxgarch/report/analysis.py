"""Computes all that the report shows. A method that cannot run is named, with the reason."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import pandas as pd

from jaxgarch.diagnostics.diagnose import diagnose
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import fit
from jaxgarch.fitting.fit_result import Fit, check_fit
from jaxgarch.inference.bootstrap.of_fit import bootstrap
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.lr.region import lr_region
from jaxgarch.inference.regions.region import Region
from jaxgarch.inference.scope.region import scope
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result
from jaxgarch.risk.forecast import forecast
from jaxgarch.risk.value_at_risk import value_at_risk
from jaxgarch.series.regressors import Regressors

LEVEL = 0.9
_LR_RESOLUTION = 256
_Kind = TypeVar("_Kind", bound=Result)


@dataclass
class Analysis:
    fit: Fit
    results: dict[str, Result] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def get(self, name: str, kind: type[_Kind]) -> _Kind | None:
        found = self.results.get(name)
        return found if isinstance(found, kind) else None


def analyse(
    returns: pd.Series,
    model: Model,
    *,
    tail: float,
    horizon: int,
    seed: int,
    with_lr: bool,
    announce: Callable[[str], None],
    past: Regressors | None = None,
    future: Callable[[int], Regressors | None] = lambda _: None,
) -> Analysis:
    """`past` holds the model's regressors, and `future` gives them for a number of periods."""
    announce("the fit")
    analysis = Analysis(check_fit(fit(returns, model, regressors=past)))
    fitted, results = analysis.fit, analysis.results

    def attempt(
        name: str,
        method: Callable[..., Result],
        /,
        *args: object,
        ahead: int = 0,
        **options: object,
    ) -> None:
        announce(f"the {name}")
        try:
            options |= {"regressors": future(ahead)} if ahead else {}
            results[name] = method(*args, seed=seed, **options)
        except InputError as error:
            analysis.skipped[name] = str(error)

    attempt("diagnostics", diagnose, fitted, lags=max(1, min(10, fitted.nobs // 5)))
    attempt(
        "robust region", scope, returns, model, regressors=past, level=LEVEL, statistic="robust"
    )
    attempt("score region", scope, returns, model, regressors=past, level=LEVEL)
    attempt("bootstrap", bootstrap, fitted)
    if with_lr:
        attempt(
            "LR set",
            lr_region,
            returns,
            model,
            regressors=past,
            level=LEVEL,
            resolution=_LR_RESOLUTION,
        )

    region = analysis.get("robust region", Region)
    region = region if region is not None and region.inside.any() else None
    refits = analysis.get("bootstrap", Bootstrap)
    attempt(
        "forecast",
        forecast,
        fitted,
        horizon,
        ahead=horizon,
        uncertainty=region or refits,
        level=LEVEL,
    )
    # Historical VaR needs no law, but does need a few residuals in the tail.
    method = "historical" if fitted.nobs * tail >= 5 else None
    attempt(
        "one-period VaR",
        value_at_risk,
        fitted,
        ahead=1,
        tail=tail,
        method=method,
        uncertainty=(method and region) or refits,
        level=LEVEL,
    )
    if horizon > 1:
        attempt(
            "multi-period VaR",
            value_at_risk,
            fitted,
            tail=tail,
            horizon=horizon,
            ahead=horizon,
            method=method,
            uncertainty="delta",
            level=LEVEL,
        )
    return analysis
