"""One series' report as the document that --json prints."""

from typing import Any

from jaxgarch.diagnostics.diagnose import diagnose, usual_lags
from jaxgarch.report.analysis import Analysis, Future
from jaxgarch.report.comparison import Method
from jaxgarch.report.worries import worries
from jaxgarch.results.result import Result
from jaxgarch.risk.tails import reaches_tail
from jaxgarch.risk.value_at_risk import value_at_risk


def document(
    page: Analysis, analysis: Analysis, others: dict[str, Method], future: Future
) -> dict[str, Any]:
    """`analysis` is that of the options' model. The `page` has another if it picked its own."""
    fit, request, cadence = analysis.fit, analysis.request, analysis.origin.cadence
    concerns = [worry._asdict() for worry in worries(page)]
    results: dict[str, Result | None] = {
        "assessment": page.assessment,
        "intervals": analysis.table,
        "forecast": analysis.forecast,
        **{key: method.result for key, method in others.items()},
    }
    with analysis.part("diagnostics"):
        results["diagnostics"] = diagnose(fit, lags=usual_lags(fit), seed=request.seed)
    # Programs count on these keys, so a series too short for its own tail gets the fitted law's.
    own_tail = reaches_tail(fit.nobs, request.tail)
    for horizon, name in zip(request.horizons, ("one", "multi"), strict=False):
        with analysis.part(f"{name}-period VaR"):
            known = analysis.further if horizon > 1 else None
            results[f"{name}_period_var"] = known or value_at_risk(
                fit,
                tail=request.tail,
                horizon=horizon,
                uncertainty=analysis.table if own_tail else "delta",
                level=request.level,
                seed=request.seed,
                regressors=future(horizon),
            )
    return {
        **fit.to_dict(),
        **{key: result.to_dict() for key, result in results.items() if result is not None},
        "backtests": [
            {"horizon": x.horizon, "verdict": x.verdict, **x.tests.to_dict()} for x in page.records
        ],
        "step": cadence.noun,
        "periods_per_year": cadence.per_year,
        "worries": concerns,
        "skipped": page.skipped | analysis.skipped,
    }
