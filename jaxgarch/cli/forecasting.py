"""The command that looks ahead: forecast."""

from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Options, Session, session
from jaxgarch.defaults import PATH_METHODS
from jaxgarch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxgarch.cli.regressors import Outside
    from jaxgarch.risk.value_at_risk import ValueAtRisk


def _uncertainty(
    run: Session, fit: "jg.Fit", past: "pd.DataFrame | None"
) -> "jg.Region | jg.Bootstrap | str | None":
    source = run.options["uncertainty"]
    given = {"seed": run.options["seed"], **run.checkpoint}
    if source == "bootstrap":
        return jg.bootstrap(fit, **given)
    given["regressors"] = past
    if source == "lr":
        return jg.lr_region(fit.returns, fit.model, level=run.options["level"], **given)
    if source == "scope":
        return jg.scope(
            fit.returns, fit.model, level=run.options["level"], statistic="robust", **given
        )
    return None if source == "none" else source


def _with_losses(forecasts: "pd.DataFrame", risks: "list[ValueAtRisk]") -> "pd.DataFrame":
    """Each loss is of the return summed up to its step, so it joins that step's row."""
    for risk in risks:
        for name, row in risk.to_frame().iterrows():
            for column, value in row.items():
                forecasts.loc[risk.horizon, name if column == "loss" else f"{name}_{column}"] = (
                    value
                )
        forecasts.loc[risk.horizon, "tail"] = risk.tail
    return forecasts


def _ahead(
    fit: Any, outside: "Outside", options: Options, given: dict[str, Any]
) -> tuple[Any, list[Any], dict[str, object]]:
    """For a fit or a panel's: the forecast, the losses over 1 period and all, and their JSON."""
    from jaxgarch.inference.aimed.aims import sharing_searches

    horizon = options["horizon"]
    with sharing_searches():
        ahead = jg.forecast(fit, horizon, regressors=outside.ahead(horizon), **given)
        risks = [
            jg.value_at_risk(
                fit, tail=options["tail"], horizon=h, regressors=outside.ahead(h), **given
            )
            for h in sorted({1, horizon})
        ]
    document = {
        "model": str(fit.model),
        "params": fit.params,
        "forecast": ahead.to_dict(),
        "value_at_risk": [x.to_dict() for x in risks],
    }
    return ahead, risks, document


def _forecast_all(run: Session) -> None:
    from jaxgarch.results.panel import whole_text

    options = run.options
    run.refuse_beside_all("plot", "load")
    if options["uncertainty"] not in ("intervals", "delta", "none"):
        raise InputError("With --all, --uncertainty must be intervals, delta or none.")
    fits = run.fits(panel := run.panel(), **run.checkpoint)
    outside = run.outside(panel, fits.model)
    given = {x: options[x] for x in ("method", "seed", "paths") if options[x] is not None}
    if options["uncertainty"] != "none":
        given |= {x: options[x] for x in ("uncertainty", "level")}
    ahead, risks, document = _ahead(fits, outside, options, given)
    run.show(document, *map(whole_text, (ahead, *risks)))
    table = ahead.to_frame()
    for risk in risks:
        losses = risk.to_frame().assign(tail=risk.tail)
        table.loc[table.index.get_level_values("step") == risk.horizon, list(losses)] = (
            losses.to_numpy()
        )
    run.write(ahead, table=table)


@click.command(cls=shared.Command)
@shared.every
@shared.horizon
@shared.tail
@shared.flag(
    "--uncertainty",
    "Where the bands come from; intervals is the method of that command.",
    "delta",
    choices=["intervals", "delta", "bootstrap", "lr", "scope", "none"],
)
@shared.flag("--level", "The bands' coverage.", 0.95)
@shared.flag(
    "--method",
    "By default closed forms are used where they exist.",
    choices=PATH_METHODS,
)
@shared.flag(
    "--paths",
    "Simulated paths; by default 10,000 for volatility and 20,000 for value at risk.",
    type=int,
)
@shared.loading
@shared.seeded
@shared.on_series
@shared.with_outputs
def forecast(**options: Any) -> None:
    """Forecast volatility and value at risk, with bands.

    \b
    Examples:
      jaxgarch forecast --example --dist t --horizon 20 --plot fan.png
      jaxgarch forecast prices.csv --uncertainty intervals
      jaxgarch forecast stocks.csv --all --csv forecasts.csv
    """
    with session(options) as run:
        if options["every"]:
            _forecast_all(run)
            return
        fit = run.fit(returns := run.returns())
        outside = run.outside(returns, fit.model)
        # Missing future values are refused before a band's long work.
        outside.ahead(options["horizon"])
        given = {
            "uncertainty": _uncertainty(run, fit, outside.past),
            **{x: options[x] for x in ("level", "method", "seed")},
        }
        if options["paths"] is not None:
            given["paths"] = options["paths"]
        ahead, risks, document = _ahead(fit, outside, options, given)
        run.show(document, *risks, ahead, fit)
        run.write(ahead, ahead.plot, _with_losses(ahead.to_frame(), risks))
