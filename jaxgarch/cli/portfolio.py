"""The command for several assets at once: portfolio."""

from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.reporting import origin_of
from jaxgarch.cli.session import Session, given, note, session
from jaxgarch.errors import InputError
from jaxgarch.limits import check_probability, check_replicates, check_seed

if TYPE_CHECKING:
    import pandas as pd

_READING = shared.reading.changed(
    {"--example": {"help": "Use five simulated assets in place of FILE."}}, without="--column"
)
_MARGINS = shared.modelling.changed({"--dist": {"flags": "--margin-dist"}}, heading="Each asset")


def _panel(run: Session, model: "jg.Model") -> "pd.DataFrame":
    from jaxgarch.io.returns import panel_readings
    from jaxgarch.models.structure import measure_of, regressors_of
    from jaxgarch.multivariate.naming import asset_places

    options = run.options
    if measure_of(model):
        raise InputError(
            "Each asset needs a measure of its own, which this command cannot read. Use another "
            "--family, or jg.fit_dcc in Python."
        )
    columns, excluded = (options[x] and shared.listed(options[x]) for x in ("columns", "exclude"))
    if (source := run.source()) is None:
        if typed := [x for x in _READING.names if x != "example" and given(x)]:
            raise InputError(f"--{typed[0].replace('_', '-')} needs a FILE. Leave it out.")
        panel = jg.example_panel()
        panel = panel.iloc[:, asset_places(panel.columns, columns, "columns")] if columns else panel
        panel.attrs["description"] = "The example is five simulated assets, not market data."
    else:
        panel, run.readings = panel_readings(source, columns, run.how)
    run.announce(panel.attrs["description"])
    panel = panel.rename(columns=str)
    asset_places(panel.columns, excluded or [], "exclude")
    panel = panel.drop(columns=[*(excluded or []), *regressors_of(model)], errors="ignore")
    for name, fault in panel.attrs.get("faults", {}).items():
        if str(name) in panel:
            raise InputError(f"{name} could not be read. {fault} Or leave it out with --exclude.")
    return panel


def _pairs(text: str | None) -> list[tuple[str, str]] | None:
    pairs = [item.partition(":")[::2] for item in shared.listed(text)] if text else None
    if not all(map(all, pairs or [])):
        raise InputError(f"Write --pairs as A:B,A:C, not {text!r}.")
    return pairs


@click.command(cls=shared.Command)
@click.argument("file", required=False)
@click.option(
    "--weights",
    metavar="FILE|A=W,...",
    help="A file of names and weights, or the pairs themselves. By default they are equal.",
)
@click.option("--columns", metavar="LIST", help="The assets to take; by default every series.")
@click.option("--exclude", metavar="LIST", help="Series to leave out.")
@click.option(
    "--gaps",
    type=click.Choice(["merge", "drop"]),
    default="merge",
    show_default=True,
    help="Add the returns over another asset's holiday to the next date's, or drop them.",
)
@click.option(
    "--correlation",
    type=click.Choice(["ccc", "dcc", "adcc"]),
    default="dcc",
    show_default=True,
    help="Constant, dynamic, or dynamic and asymmetric.",
)
@click.option(
    "--dist",
    type=click.Choice(["normal", "t"]),
    default="normal",
    show_default=True,
    help="The innovations' joint law.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "full", "composite"]),
    default="auto",
    show_default=True,
    help="The likelihood. auto is full for up to 40 assets.",
)
@click.option(
    "--shrink/--no-shrink", default=None, help="Shrink the target; by default if assets are many."
)
@shared.tail
@shared.horizon
@click.option(
    "--var-method",
    type=click.Choice(["historical", "analytic"]),
    help="Where the quantile comes from; by default the residuals, if they reach the tail.",
)
@click.option("--level", default=0.95, show_default=True, help="Every interval's coverage.")
@click.option(
    "--replicates", type=int, help="Bootstrap refits, or 0; by default 199 for up to 100 assets."
)
@click.option(
    "--backtest/--no-backtest", default=True, help="Test the value at risk out of sample."
)
@click.option(
    "--window", type=click.IntRange(1), help="Returns in each refit; by default half, up to 1,000."
)
@click.option(
    "--step", type=click.IntRange(1), help="Periods between refits; by default 24 are made."
)
@click.option("--pairs", metavar="A:B,...", help="The pairs whose correlations are drawn.")
@shared.seeded
@shared.paging("portfolio.html")
@_READING
@_MARGINS
@shared.regressing.changed({}, heading="Each asset")
@shared.computing
@shared.writing
@shared.drawing
def portfolio(**options: Any) -> None:
    """Fit several assets' correlations, and give a portfolio's risk.

    It prints the main tables and writes one HTML page.

    \b
    Examples:
      jaxgarch portfolio --example
      jaxgarch portfolio stocks.csv --weights weights.csv --dist t -o stocks.html
      jaxgarch portfolio stocks.csv --columns KO,XOM --weights KO=0.6,XOM=0.4 --json
    """
    with session(options) as run:
        from jaxgarch.inference.bootstrap.intervals import check_enough
        from jaxgarch.io.source import source_name
        from jaxgarch.io.weights import read_weights
        from jaxgarch.multivariate.naming import asset_places, checked_weights
        from jaxgarch.report.portfolio import Request, examine
        from jaxgarch.report.portfolio_page import render_portfolio

        request = Request(*(options[name] for name in Request._fields))
        check_seed(request.seed)
        check_probability("level", request.level)
        if request.replicates:
            check_enough(check_replicates(request.replicates, 0), (1 - request.level) / 2)
        model, pairs = run.model(dist=options["margin_dist"]), _pairs(options["pairs"])
        held = None if options["weights"] is None else read_weights(options["weights"])
        panel = _panel(run, model)
        weights = checked_weights(panel.columns, held)
        asset_places(panel.columns, [name for pair in pairs or [] for name in pair], "pairs")
        outside = run.outside(panel, model)
        chosen = {x: options[x] for x in ("correlation", "dist", "method", "shrink", "gaps")}
        fit = jg.fit_dcc(panel, model, regressors=outside.past, **chosen)
        readings = [x for name, x in run.readings.items() if str(name) in panel]
        origin = origin_of(run, readings, fit.returns.index, panel.attrs["description"])
        if not options["quiet"]:
            note("Computing the risk, its backtest and its intervals")
        found = examine(fit, weights, request, outside.ahead)
        title = "five simulated assets" if options["example"] else source_name(options["file"])
        run.write_page(
            render_portfolio(found, origin, pairs, title=title, command=run.command_line())
        )
        # The document holds the full likelihood, which takes seconds for hundreds of assets.
        document = {**found.document(), "page": options["output"]} if options["as_json"] else {}
        run.show(document, fit, *found.results.values(), f"Wrote {options['output']}")
        run.write(fit, lambda: fit.plot(pairs), found.holdings)
