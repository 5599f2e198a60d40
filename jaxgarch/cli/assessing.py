"""The command that goes from a price file to its risk figures: risk."""

from functools import partial
from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import book
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, given, session
from jaxgarch.defaults import DEFAULT_HORIZONS, DEFAULT_TAILS
from jaxgarch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxgarch.assessment.backtests import PastResults

_OF_RETURNS_ALONE = shared.modelling.changed(
    "Model, in place of the default",
    dict.fromkeys(["--measure", "--mean-regressors", "--variance-regressors"]),
)


def _assessed(
    run: Session, returns: "pd.Series | pd.DataFrame"
) -> "tuple[jg.Assessment, list[PastResults | None]]":
    """The assessment and its backtests. One series' are made at once, which hides compiling."""
    from jaxgarch.assessment.backtests import past_of_series
    from jaxgarch.assessment.recipe import FIRST_CHOICE
    from jaxgarch.assessment.result import assessment_of, past_of
    from jaxgarch.engine.chunks import side_by_side
    from jaxgarch.engine.context import current
    from jaxgarch.series.sample import prepare

    options, (model, request) = run.options, book.asked(run)
    figures = partial(assessment_of, returns, model, request, run.checkpoint)
    if options["backtest"] and not options["every"]:
        past = partial(past_of_series, [prepare(returns, model or FIRST_CHOICE)], model, request)
        return side_by_side(figures, past, current().workers > 1)
    result = figures()
    return result, past_of(result, {}) if options["backtest"] else []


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
@shared.flag("--backtest/--no-backtest", "Test the same method on past returns.", default=True)
@shared.seeded
@book.flags
@shared.files
@shared.reading
@_OF_RETURNS_ALONE
@shared.computing
@shared.resuming
@shared.writing
def risk(**options: Any) -> None:
    """Give volatility, VaR and expected shortfall, backtested.

    It picks its own model and tail, and gives each figure an interval. With --positions the
    figures are a book's, in money, and FILE may be many files or a folder.

    \b
    Examples:
      jaxgarch risk --example
      jaxgarch risk prices.csv --tails 0.01,0.05 --horizons 1,5,20 --csv risk.csv
      jaxgarch risk currencies.csv --all
      jaxgarch risk prices/ --positions book.csv -o book.html --csv book.xlsx --save book.jg
      jaxgarch risk prices/ --load book.jg --positions book.csv --stress AAPL=-20%
    """
    with session({**dict.fromkeys(shared.modelling.names), **options}) as run:
        from jaxgarch.assessment.result import assessment_lines, common_sheets

        if options["positions"] is not None or options["load"] is not None:
            book.run_book(run)
            return
        for name in filter(given, book.flags.names):
            remedy = " For one series' page, run jaxgarch report." * (name == "output")
            raise InputError(f"--{name} needs --positions.{remedy}")
        result, past = _assessed(run, run.panel() if options["every"] else run.returns())
        document, shown = book.backtests_shown(result, past)
        text = "\n".join(assessment_lines(result, whole=True))
        run.show({**result.to_dict(), **document}, text, *shown)
        run.write(result, sheets=lambda: common_sheets(result, past))
