"""The command that goes from a price file to its risk figures: risk."""

from functools import partial
from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, session
from jaxgarch.defaults import DEFAULT_HORIZONS, DEFAULT_TAILS

if TYPE_CHECKING:
    import pandas as pd

_BACKTEST = (
    "Each forecast was made by the same recipe, from earlier returns only. loss_over_es is the "
    "mean loss beyond the var, over the es, and should be near 1. The next three columns are "
    "p-values: for the number of violations, for their runs, and for the es."
)
_OF_RETURNS_ALONE = shared.modelling.changed(
    "Model, in place of our pick",
    dict.fromkeys(["--measure", "--mean-regressors", "--variance-regressors"]),
)


def _assessed(
    run: Session, returns: "pd.Series | pd.DataFrame"
) -> "tuple[jg.Assessment, pd.DataFrame | None]":
    """The assessment and its backtests. One series' are made at once, which hides compiling."""
    from jaxgarch.assessment.backtests import backtest_table
    from jaxgarch.assessment.recipe import FIRST_CHOICE
    from jaxgarch.assessment.result import assessment_of, checked_request
    from jaxgarch.engine.chunks import side_by_side
    from jaxgarch.engine.context import current
    from jaxgarch.series.sample import prepare

    options, model = run.options, run.named_model()
    request = checked_request(model, *(options[x] for x in ("tails", "horizons", "level", "seed")))
    figures = partial(assessment_of, returns, model, request, run.checkpoint)
    if options["backtest"] and not options["every"]:
        past = partial(backtest_table, [prepare(returns, model or FIRST_CHOICE)], model, request)
        return side_by_side(figures, past, current().workers > 1)
    result = figures()
    return result, result.backtests() if options["backtest"] else None


@click.command(cls=shared.Command)
@shared.flag(
    "--tails --tail",
    "The probabilities of a loss beyond the value at risk.",
    ",".join(map(str, DEFAULT_TAILS)),
    type=shared.Numbers(float),
)
@shared.flag(
    "--horizons --horizon",
    "How far ahead, in the returns' own steps, such as days.",
    ",".join(map(str, DEFAULT_HORIZONS)),
    type=shared.Numbers(),
)
@shared.flag("--level", "Each interval's coverage, a multiple of 1/200.", 0.95)
@shared.flag("--all every", "Take every numeric column, as one batch.", is_flag=True)
@shared.flag("--backtest/--no-backtest", "Test the same recipe on the past.", default=True)
@shared.seeded
@click.argument("file", required=False)
@shared.reading
@_OF_RETURNS_ALONE
@shared.computing
@shared.resuming
@shared.writing
def risk(**options: Any) -> None:
    """Give volatility, value at risk and shortfall, backtested.

    It picks its own model and tail, and gives each figure an interval.

    \b
    Examples:
      jaxgarch risk --example
      jaxgarch risk prices.csv --tails 0.01,0.05 --horizons 1,5,20 --csv risk.csv
      jaxgarch risk currencies.csv --all
    """
    with session({**dict.fromkeys(shared.modelling.names), **options}) as run:
        from jaxgarch.assessment.result import assessment_lines, rows_text
        from jaxgarch.results.text import paragraphs

        returns = run.panel() if options["every"] else run.returns()
        result, table = _assessed(run, returns)
        document, shown = result.to_dict(), ["\n".join(assessment_lines(result, whole=True))]
        if table is not None:
            document["backtests"] = table.to_dict("records")
            table = table if table.poor_fits.any() else table.drop(columns="poor_fits")
            lines = ["Backtest", rows_text(table.round(3)), *paragraphs([_BACKTEST])]
            shown.append("\n".join(lines))
        run.show(document, *shown)
        run.write(result)
