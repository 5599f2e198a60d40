"""The command that writes the HTML report."""

from functools import cache
from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, given, note, session
from jaxgarch.defaults import DEFAULT_AIMED_M
from jaxgarch.errors import InputError, warn
from jaxgarch.limits import MAX_REPORTED_SERIES, check_limit, check_seed
from jaxgarch.notes import Note

if TYPE_CHECKING:
    import pandas as pd

    from jaxgarch.io.column import Reading
    from jaxgarch.report.analysis import Analysis, Provenance, Request
    from jaxgarch.report.page import Section

# Programs have read the other methods' results from the JSON at this level.
_LEVEL_OF_UNSHOWN_METHODS = 0.9


def origin_of(
    run: Session, readings: "list[Reading]", index: "pd.Index", description: str
) -> "Provenance":
    """Of the series that a page's figures are about."""
    from jaxgarch.io.units import likely_units
    from jaxgarch.report.analysis import Provenance
    from jaxgarch.report.cadence import cadence_of

    options, in_decimals = run.options, all(x.in_decimals for x in readings)
    if in_decimals and options["units"] not in (None, "decimal"):
        raise InputError("These returns are known to be decimals. Leave out --units.")
    units = "decimal" if in_decimals else options["units"]
    return Provenance(
        description,
        [*run.file_notes, *(caution for x in readings for caution in x.cautions)],
        cadence_of(index, options["periods_per_year"]),
        units or likely_units(*(x.returns for x in run.readings.values() if not x.in_decimals)),
        units_guessed=units is None,
        from_prices=all(x.kind == "prices" for x in readings),
    )


def _one_series(
    run: Session, request: "Request", name: str, reading: "Reading"
) -> "tuple[Section, dict[str, Any]]":
    """Its part of the page, and of the JSON document if one is wanted."""
    from jaxgarch.inference.aimed.aims import sharing_searches
    from jaxgarch.report.analysis import assessed, checked, estimated
    from jaxgarch.report.comparison import other_methods
    from jaxgarch.report.document import document
    from jaxgarch.report.page import Section

    options, model, returns, others = run.options, run.model(), reading.returns, {}
    outside, picked = run.outside(returns, model), run.named_model() is None
    shown = options["methods"] or (options["lr"] and given("lr"))
    described = returns.attrs.get("description", f"Read {reading.description}.")
    origin = origin_of(run, [reading], returns.index, described)

    # The other methods, and the keys that programs read, stay with the options' own model.
    @cache
    def of_model() -> "Analysis":
        fit = jg.fit(returns, model, regressors=outside.past)
        return estimated(fit, origin, request, outside.ahead)

    with sharing_searches():
        analysis = checked(assessed(returns, origin, request) if picked else of_model())
        if shown or (options["as_json"] and not options["every"]):
            if not options["quiet"]:
                note("Computing the other methods' intervals")
            level = request.level if shown or given("level") else _LEVEL_OF_UNSHOWN_METHODS
            others = other_methods(of_model(), level, with_lr=options["lr"])
            analysis.skipped |= of_model().skipped
        found = document(analysis, of_model(), others, outside.ahead) if options["as_json"] else {}
    return Section(name, analysis, (of_model(), others) if shown else None), found


def _every_series(run: Session, request: "Request") -> "tuple[list[Section], dict[str, Any]]":
    """A series that cannot be read or fitted fails alone."""
    from jaxgarch.models.structure import dated_names, observed_columns
    from jaxgarch.report.page import Section

    panel, regressors = run.panel(), observed_columns(run.model()) + dated_names(run.model())
    names = [name for name in panel if name not in regressors]
    remedy = "Report on fewer columns, or run jaxgarch intervals --all."
    check_limit(f"The file holds {len(names):,} series", len(names), MAX_REPORTED_SERIES, remedy)
    sections, documents = [], {}
    for count, name in enumerate(names, 1):
        if not run.options["quiet"]:
            note(f"Computing {name} ({count} of {len(names)})")
        try:
            if name not in run.readings:
                raise InputError(panel.attrs["faults"][name])
            section, documents[name] = _one_series(run, request, str(name), run.readings[name])
        except InputError as error:
            section = Section(str(name), fault=str(error))
            warn(Note("series_failed", f"{name} has no report. {error}"))
        sections.append(section)
    if not documents:
        raise InputError("No series has a report. Correct the faults above, or give another file.")
    params = {name: found.get("params") for name, found in documents.items()}
    failed = {section.name: section.fault for section in sections if section.fault}
    return sections, {"params": params, "series": documents, "failed": failed}


@click.command(cls=shared.Command)
@shared.flag("--level", "Every interval's coverage, a multiple of 1/m.", 0.95)
@shared.tail
@shared.horizon
@shared.flag("--all every", "Report on every series, with a summary first.", is_flag=True)
@shared.flag("--methods", "Add a comparison with the other methods' intervals.", is_flag=True)
@shared.flag(
    "--lr/--no-lr",
    "Whether that comparison has the likelihood ratio set, its slowest part. --lr implies it.",
    default=True,
)
@shared.paging("report.html")
@shared.trajectories(DEFAULT_AIMED_M)
@shared.seeded
@shared.on_series
@shared.printing
def report(**options: Any) -> None:
    """Write one HTML page with the risk and its backtest.

    The figures are those of jaxgarch risk, unless an option names a model.

    \b
    Examples:
      jaxgarch report --example
      jaxgarch report prices.csv --level 0.9 --tail 0.05 --horizon 5 -o prices.html
      jaxgarch report currencies.csv --all
    """
    with session(options) as run:
        from jaxgarch.inference.aimed.aims import aimed_test
        from jaxgarch.io.source import source_name
        from jaxgarch.report.analysis import Request
        from jaxgarch.report.page import advice, render

        request = Request(*(options[name] for name in Request._fields))
        # Refused here, a bad option does not pass for a fault of each series.
        aimed_test(run.model(), 0, request.level, request.m)
        check_seed(request.seed)
        title = "WTI crude oil" if options["example"] else source_name(options["file"])
        if options["every"]:
            sections, document = _every_series(run, request)
        else:
            name = run.returns().name
            section, document = _one_series(run, request, str(name), run.readings[name])
            sections, title = [section], title if options["example"] else f"{title}, {name}"
        page = render(
            sections, request, title=title, command=run.command_line(), panel=options["every"]
        )
        run.write_page(page)
        for line in () if options["as_json"] else advice(sections):
            note(line)
        run.show({**document, "page": options["output"]}, f"Wrote {options['output']}")
