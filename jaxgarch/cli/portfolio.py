"""The command for several assets at once: portfolio."""

from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.reporting import origin_of
from jaxgarch.cli.session import Session, given, note, session
from jaxgarch.defaults import ONE_PERIOD_METHODS
from jaxgarch.errors import InputError, warn
from jaxgarch.labels import listing
from jaxgarch.limits import check_probability, check_replicates, check_seed
from jaxgarch.notes import Note

if TYPE_CHECKING:
    import pandas as pd

    from jaxgarch.report.analysis import Provenance

_EXAMPLE = shared.flag("--example", "Use five simulated assets in place of FILE.", is_flag=True)
_READING = shared.reading.changed("Input", {"--example": _EXAMPLE, "--column": None})
_MARGIN_DIST = shared.Flag("--margin-dist", shared.modelling.flags["--dist"].settings)
_MARGINS = shared.modelling.changed("Each asset", {"--dist": _MARGIN_DIST})


def _panel(run: Session, model: "jg.Model") -> "pd.DataFrame":
    from jaxgarch.models.structure import measure_of
    from jaxgarch.multivariate.data.labels import asset_places

    options = run.options
    if measure_of(model):
        raise InputError(
            "Each asset needs a measure of its own, which this command cannot read. Use another "
            "--family, or jg.fit_dcc in Python."
        )
    columns = options["columns"] and shared.listed(options["columns"])
    if (source := run.source()) is None:
        if typed := [x for x in _READING.names if x != "example" and given(x)]:
            raise InputError(f"--{typed[0].replace('_', '-')} needs a FILE. Leave it out.")
        panel = run.example_panel()
        panel = panel.iloc[:, asset_places(panel.columns, columns, "columns")] if columns else panel
    else:
        panel = run.read_panel(source, columns)
    return panel.rename(columns=str)


def _holdings(
    run: Session, panel: "pd.DataFrame", model: "jg.Model"
) -> "tuple[pd.DataFrame, pd.Series]":
    """The assets that stay, and their weights with the `attrs` of `read_weights`."""
    from jaxgarch.io.weights import read_weights
    from jaxgarch.models.structure import dated_names, regressors_of
    from jaxgarch.multivariate.data.labels import asset_places, checked_weights

    options, held = run.options, None
    columns, excluded = (
        shared.listed(options[x]) if options[x] else [] for x in ("columns", "exclude")
    )
    if options["weights"] is not None:
        held = read_weights(options["weights"], options["weights_as"], [*panel, *columns])
        # A ticker in --columns gives a column such as "Close AAPL".
        asked = dict(zip(panel, columns, strict=False)) if len(columns) == panel.shape[1] else {}
        names = {k: x for k, x in asked.items() if x in held and k not in held and k.endswith(x)}
        panel = panel.rename(columns=names)
        run.readings = {names.get(str(k), k): x for k, x in run.readings.items()}
    elif options["weights_as"]:
        raise InputError("--weights-as needs --weights.")
    attrs: dict[str, Any] = {"in_money": False, "notes": []} if held is None else held.attrs
    if held is not None and (gone := [x for x in excluded if x in held]):
        text = f"The holdings of {listing(gone)} are excluded, so their risk is not counted."
        attrs["notes"].append(Note("weights_left_out", text))
        held = held.drop(gone)
    asset_places(panel.columns, [x for x in excluded if held is None or x not in gone], "exclude")
    panel = panel.drop(
        columns=[*excluded, *regressors_of(model), *dated_names(model)], errors="ignore"
    )
    for name, fault in panel.attrs.get("faults", {}).items():
        if str(name) in panel:
            raise InputError(f"{name} could not be read. {fault} Or leave it out with --exclude.")
    weights = checked_weights(panel.columns, held)
    weights.attrs = attrs
    for item in attrs["notes"]:
        warn(item)
    if attrs["in_money"] and (weights < 0).any():
        note(
            "These figures weight log returns, which understates a short position's large losses. "
            "jaxgarch risk --positions revalues each position."
        )
    return panel, weights


def _in_decimals(panel: "pd.DataFrame", origin: "Provenance") -> "tuple[pd.DataFrame, Provenance]":
    """An amount times a return is money only if the return is a decimal."""
    if typed := [x for x in ("fixed", "bounds", "init") if given(x)]:
        raise InputError(
            f"Amounts need decimal returns, and --{typed[0]} may be in the file's percentages. "
            "Divide the returns by 100, or give the weights as shares."
        )
    text = "The returns are percentages, and were divided by 100 so that the figures are amounts."
    notes = [*origin.cautions, warn(Note("weights_read", text))]
    return panel / 100, origin._replace(units="decimal", units_guessed=False, cautions=notes)


def _pairs(text: str | None) -> list[tuple[str, str]] | None:
    pairs = [item.partition(":")[::2] for item in shared.listed(text)] if text else None
    if not all(map(all, pairs or [])):
        raise InputError(f"Write --pairs as A:B,A:C, not {text!r}.")
    return pairs


@click.command(cls=shared.Command)
@shared.files
@shared.flag(
    "--weights",
    "A file of names and weights, or the pairs themselves. By default they are equal.",
    metavar="FILE|A=W,...",
)
@shared.flag(
    "--weights-as",
    "What the weights are; by default from their signs, heading and sizes.",
    choices=["share", "percent", "amount"],
)
@shared.flag("--columns", "The assets to take; by default every series.", metavar="LIST")
@shared.flag("--exclude", "Series or holdings to leave out.", metavar="LIST")
@shared.flag(
    "--gaps",
    "Add the returns over another asset's holiday to the next date's, or drop them.",
    "merge",
    choices=["merge", "drop"],
)
@shared.flag(
    "--correlation",
    "Constant, dynamic, or dynamic and asymmetric.",
    "dcc",
    choices=["ccc", "dcc", "adcc"],
)
@shared.flag("--dist", "The innovations' joint distribution.", "normal", choices=["normal", "t"])
@shared.flag(
    "--method",
    "The likelihood. auto is full for up to 40 assets, but composite suits dozens of stocks.",
    "auto",
    choices=["auto", "full", "composite"],
)
@shared.flag(
    "--shrink/--no-shrink",
    "Shrink the long-run correlations; by default if assets are many.",
    default=None,
)
@shared.tail
@shared.horizon
@shared.flag(
    "--var-method",
    "Where the quantile comes from; by default the residuals, if they reach the tail.",
    choices=ONE_PERIOD_METHODS,
)
@shared.flag("--level", "Every interval's coverage.", 0.95)
@shared.flag(
    "--replicates", "Bootstrap refits, or 0; by default 199 for up to 100 assets.", type=int
)
@shared.flag("--backtest/--no-backtest", "Test the value at risk out of sample.", default=True)
@shared.flag(
    "--window", "Returns in each refit; by default half, up to 1,000.", type=click.IntRange(1)
)
@shared.flag("--step", "Periods between refits; by default 24 are made.", type=click.IntRange(1))
@shared.flag("--pairs", "The pairs whose correlations are drawn.", metavar="A:B,...")
@shared.seeded
@shared.paging("portfolio.html")
@_READING
@_MARGINS
@shared.regressing.changed("Each asset", {})
@shared.computing
@shared.writing
@shared.drawing
def portfolio(**options: Any) -> None:
    """Fit correlations (DCC), and give a portfolio's risk.

    It prints the main tables and writes one HTML page.

    \b
    Examples:
      jaxgarch portfolio --example
      jaxgarch portfolio stocks.csv --weights weights.csv --dist t -o stocks.html
      jaxgarch portfolio stocks.csv --columns KO,XOM --weights KO=0.6,XOM=0.4 --json
    """
    with session(options) as run:
        from jaxgarch.inference.bootstrap.result import check_enough
        from jaxgarch.io.source import source_name
        from jaxgarch.multivariate.data.labels import asset_places
        from jaxgarch.report.cadence import cadence_of
        from jaxgarch.report.portfolio import PortfolioRequest, examine
        from jaxgarch.report.portfolio_page import portfolio_worries, render_portfolio

        request = PortfolioRequest(*(options[name] for name in PortfolioRequest._fields))
        check_seed(request.seed)
        check_probability("level", request.level)
        if request.replicates:
            check_enough(check_replicates(request.replicates, 0), (1 - request.level) / 2)
        model, pairs = run.model(dist=options["margin_dist"]), _pairs(options["pairs"])
        panel, weights = _holdings(run, _panel(run, model), model)
        asset_places(panel.columns, [name for pair in pairs or [] for name in pair], "pairs")
        outside = run.outside(panel, model)
        chosen = {x: options[x] for x in ("correlation", "dist", "method", "shrink", "gaps")}
        readings = [x for name, x in run.readings.items() if str(name) in panel]
        origin = origin_of(run, readings, panel.index, panel.attrs["description"])
        origin = origin._replace(cautions=[*origin.cautions, *weights.attrs["notes"]])
        if weights.attrs["in_money"] and origin.units == "percent":
            panel, origin = _in_decimals(panel, origin)
        fit = jg.fit_dcc(panel, model, regressors=outside.past, **chosen)
        origin = origin._replace(cadence=cadence_of(fit.returns.index, options["periods_per_year"]))
        if not options["quiet"]:
            note("Computing the risk, its backtest and its intervals")
        found = examine(fit, weights, request, outside.ahead)
        title = "five simulated assets" if options["example"] else source_name(options["file"])
        run.write_page(
            render_portfolio(found, origin, pairs, title=title, command=run.command_line())
        )
        # The document holds the full likelihood, which takes seconds for hundreds of assets.
        document: dict[str, Any] = {}
        if options["as_json"]:
            worries = [x._asdict() for x in portfolio_worries(found, origin)]
            document = {**found.document(), "worries": worries, "page": options["output"]}
        run.show(document, *found.results.values(), fit, f"Wrote {options['output']}")
        run.write(fit, lambda: fit.plot(pairs), found.holdings)
