"""The command risk for a book: its files, its positions and rates, and its questions."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, note, refuse_beside_load
from jaxgarch.errors import InputError, warn
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.wording import option

if TYPE_CHECKING:
    import pandas as pd

    from jaxgarch.assessment.backtests import PastResults
    from jaxgarch.assessment.book.stress import Shocks
    from jaxgarch.assessment.figures import AssessmentRequest

_BACKTEST = (
    "Each forecast used earlier returns only. loss_over_es should be near 1. The next three "
    "columns are p-values, for the number of violations, for their runs and for the size of es."
)
_ASKED = ("tails", "horizons", "level", "seed")

flags = shared.OptionGroup(
    "A book of positions",
    shared.flag(
        "--positions",
        "A file of names with amounts or quantities, or the pairs themselves.",
        metavar="FILE|A=AMOUNT,...",
    ),
    shared.flag("--exclude", "Positions to leave out, such as cash.", metavar="LIST"),
    shared.flag(
        "--currency", "The book's currency; by default the one with no rate.", metavar="CODE"
    ),
    shared.flag(
        "--rates --rate",
        "A currency's price in the book's own: a file, or a series of FILE. 1/ before it turns it "
        "over, as in JPY=1/usdjpy.csv. Repeat it for each currency.",
        metavar="CODE=SOURCE",
        multiple=True,
    ),
    shared.flag(
        "--units",
        "The units of files of returns; by default decimal.",
        choices=["decimal", "percent"],
    ),
    shared.flag("--trades", "Also show the risk after these trades.", metavar="FILE|A=AMOUNT,..."),
    shared.flag(
        "--stress",
        "Moves, as AAPL=-20%,EUR=-5%; a date; or dates, as 2008-09-01:2008-11-30. It may repeat.",
        metavar="SCENARIO",
        multiple=True,
    ),
    shared.flag(
        "--load",
        "Carry a book from --save forward to the newer prices, and to any --positions.",
        metavar="FILE",
    ),
    shared.flag(
        "--output -o", "Write an HTML page with the figures and their backtest.", metavar="FILE"
    ),
)


def asked(run: Session) -> "tuple[jg.Model | None, AssessmentRequest]":
    from jaxgarch.assessment.result import checked_request

    model = run.named_model()
    return model, checked_request(model, *(run.options[x] for x in _ASKED))


def backtests_shown(
    result: "jg.Assessment", past: "list[PastResults | None]"
) -> tuple[dict[str, object], list[str]]:
    """For --json and for the terminal."""
    from jaxgarch.assessment.result import backtests_of, rows_text
    from jaxgarch.assessment.validation import traffic_light_text, validation_tables
    from jaxgarch.results.text import paragraphs

    if not past:
        return {}, []
    table = backtests_of(result, past)
    document: dict[str, object] = {"backtests": table.to_dict("records")}
    table = table if table.poor_fits.any() else table.drop(columns="poor_fits")
    lines = ["Backtest", rows_text(table.round(3)), *paragraphs([_BACKTEST])]
    if result.status is None and past[0] and past[0].refits and past[0].records:
        refits, records = past[0].refits, past[0].records
        for name, rows in validation_tables(records).items():
            document[name.lower().replace(" ", "_")] = rows.to_dict("records")
        lines += paragraphs(traffic_light_text(x) for x in records[:1] if x.horizon == 1)
        lines += paragraphs(refits.notes, "Note: ")
    return document, ["\n".join(lines)]


def _panel(run: Session) -> "pd.DataFrame":
    """In decimals, with text for names."""
    if (source := run.source()) is None:
        return run.example_panel()
    panel = run.read_panel(source, None)
    if run.options["units"] == "percent":
        if not (names := [k for k, x in run.readings.items() if not x.in_decimals]):
            raise InputError("These returns are known to be decimals. Leave out --units.")
        panel[names] /= 100
    return _renamed(run, panel, {name: str(name) for name in panel})


def _renamed(run: Session, panel: "pd.DataFrame", names: Mapping[Any, str]) -> "pd.DataFrame":
    run.readings = {names.get(k, k): x for k, x in run.readings.items()}
    panel = panel.rename(columns=names)
    panel.attrs["faults"] = {names.get(k, k): x for k, x in panel.attrs.get("faults", {}).items()}
    return panel


def _other_names(run: Session, name: str) -> set[str]:
    """A download such as aapl_us_d.csv, or a column such as Close AAPL, holds its ticker."""
    own = str(run.readings[name].returns.name) if name in run.readings else name
    return {x.casefold() for text in (name, own) for x in (text, *re.split(r"[\s_()]+", text))}


def _matched(
    run: Session, panel: "pd.DataFrame", wanted: Iterable[str]
) -> "tuple[pd.DataFrame, list[Note]]":
    """With each series under the name that the user's other inputs give it."""
    names, wanted = dict[str, str](), list(dict.fromkeys(wanted))
    if absent := [name for name in wanted if name not in panel]:
        spare = {name: _other_names(run, name) for name in panel if name not in wanted}
        for name in absent:
            series = [k for k, others in spare.items() if name.casefold() in others]
            if len(series) == 1 and series[0] not in names:
                names[series[0]] = name
    pairs = [f"{x} is {k}" for k, x in names.items() if k.casefold() != x.casefold()]
    text = f"Some names were matched to the series that hold them: {listing(pairs, 20)}."
    return _renamed(run, panel, names), [Note("positions_read", text)] if pairs else []


def _table(run: Session, kind: str, assets: "pd.Index") -> "tuple[pd.DataFrame | None, list[Note]]":
    from jaxgarch.io.positions import positions_reading

    if run.options[kind] is None:
        return None, []
    table, notes = positions_reading(run.options[kind], assets)
    if kind == "positions" and run.options["exclude"]:
        excluded = shared.listed(run.options["exclude"])
        if unknown := [name for name in excluded if name not in table.index]:
            raise InputError(f"--exclude names {listing(unknown)}, which is no position.")
        text = f"The positions in {listing(excluded, 20)} are left out, and their risk with them."
        table, notes = table.drop(excluded), [*notes, Note("weights_left_out", text)]
    return table, [x if x.severity == "info" else warn(x) for x in notes]


def _rates(run: Session, currencies: Iterable[str], own: str) -> "dict[str, pd.Series]":
    """Those that were named, and those that a series such as EURUSD names itself."""
    from jaxgarch.io.returns import series_reading

    prices = {k: x.values for k, x in run.readings.items() if x.kind == "prices"}
    sources, codes = {}, dict.fromkeys(filter(None, currencies))
    for name in prices if own else ():
        letters = re.sub(r"[^A-Z]", "", re.sub(r"(?i)=X$", "", str(name)).upper())
        for code in (x for x in codes if letters in (x + own, own + x)):
            sources[code] = "1/" * (letters != code + own) + str(name)
    for text in (x for item in run.options["rates"] for x in re.split(r",(?=\w{3}=)", item)):
        code, _, source = text.partition("=")
        if not (code and source):
            raise InputError(f"Write --rates as EUR=eurusd.csv or JPY=1/USDJPY, not {text!r}.")
        sources[code.strip().upper()] = source
    rates = {}
    for code, source in sources.items():
        name = source if os.path.exists(source) else source.removeprefix("1/")
        if name in prices:
            rate = prices[name]
        elif os.path.isfile(name):
            dates = {x: run.how[x] for x in ("end", "frequency")}  # type: ignore[literal-required]
            rate = series_reading(name, None, {"kind": "prices", **dates}).values  # type: ignore[typeddict-item]
        else:
            raise InputError(
                f"The rate of {code} is missing: {name} is no file, and no series of prices."
            )
        rates[code] = rate if name == source else 1 / rate
    return rates


def _shocks(text: str) -> "Shocks":
    if "=" not in text:
        first, colon, last = text.partition(":")
        return (first.strip() or None, last.strip() or None) if colon else text.strip()
    try:
        pairs = [item.rsplit("=", 1) for item in text.split(",")]
        return {k.strip(): float(x.rstrip("% ")) / (100 if "%" in x else 1) for k, x in pairs}
    except ValueError:
        raise InputError(f"Write --stress as AAPL=-20%,EUR=-5%, not {text!r}.") from None


def _saved(run: Session) -> "jg.BookAssessment | None":
    if (path := run.options["load"]) is None:
        return None
    refuse_beside_load("settings", (*_ASKED, "currency", *shared.modelling.names))
    if run.options["exclude"] and run.options["positions"] is None:
        raise InputError("--exclude needs --positions.")
    if not isinstance(saved := jg.load(path), jg.BookAssessment):
        raise InputError(
            f"{path} holds no book. --load takes a file written by: jaxgarch risk FILE --positions "
            "BOOK --save NAME"
        )
    return saved


def _check_continues(run: Session, saved: "jg.BookAssessment") -> None:
    """A file of prices that begins after the saved ones would lose the return between them."""
    for name, last in saved.histories["last"].items():
        if name in run.readings and run.readings[name].kind == "prices":
            first = run.readings[name].values.index[0]
            if type(first) is not type(last) or first > last:
                raise InputError(
                    f"The prices of {name} must include the saved last date, {label_text(last)}, "
                    "so that no return is skipped. Give the earlier file with the new rows added."
                )


def _assessed(
    run: Session, scenarios: "list[Shocks]"
) -> "tuple[jg.BookAssessment, pd.DataFrame | None, str]":
    """The new or the updated book, any trades, and what was read."""
    from jaxgarch.assessment.book.result import with_notes
    from jaxgarch.io.files import prices_of

    options, saved, (model, _) = run.options, _saved(run), asked(run)
    for name in filter(options.get, ("every", "column")):
        raise InputError(f"A book takes its own series, so leave out {option(name)}.")
    panel = _panel(run)
    (positions, notes), (trades, more) = (
        _table(run, x, panel.columns) for x in ("positions", "trades")
    )
    wanted = [name for x in (positions, trades) if x is not None for name in x.index]
    wanted += [name for x in scenarios if isinstance(x, dict) for name in x]
    wanted += [] if saved is None else list(saved.positions.index)
    codes = (
        [] if positions is None else [x.upper().replace("GBX", "GBP") for x in positions.currency]
    )
    own = (options["currency"] or "").upper() if saved is None else saved.currency
    rates = _rates(run, [*codes, *(() if saved is None else saved.rates)], own)
    panel, matches = _matched(run, panel, [name for name in wanted if name not in rates])
    prices = prices_of(run.readings)
    given_too: dict[str, Any] = {
        "prices": prices if prices.size else None,
        "rates": rates,
        **run.checkpoint,
    }
    if saved is None:
        settings = {name: options[name] for name in (*_ASKED, "currency")}
        result = jg.assess(panel, model, positions=positions, **given_too, **settings)
    else:
        _check_continues(run, saved)
        result = saved.update(panel, positions=positions, **given_too)
    held = [x for name, x in run.readings.items() if name in result.positions]
    read = [*notes, *more, *matches, *(caution for x in held for caution in x.cautions)]
    return with_notes(result, read), trades, panel.attrs["description"]


def run_book(run: Session) -> None:
    from jaxgarch.assessment.book.result import book_lines, book_sheets, usual_stresses
    from jaxgarch.assessment.result import common_sheets, past_of

    options, scenarios = run.options, list(map(_shocks, run.options["stress"]))
    result, trades, description = _assessed(run, scenarios)
    after = None if trades is None else result.what_if(trades)
    stresses = [*map(result.stress, scenarios)]
    past = past_of(result, {}) if options["backtest"] else []
    usual = usual_stresses(result)

    document, backtests = backtests_shown(result, past)
    document["stresses"] = [x.to_dict() for x in (*stresses, *usual)]
    document |= {"what_if": after and after.to_dict(), "page": options["output"]}
    worst = "\n".join(["The book's worst past dates", *(str(x).partition("\n")[0] for x in usual)])
    shown = ["\n".join(book_lines(result, whole=True)), after, *stresses, worst, *backtests]
    stresses += usual
    if options["output"]:
        from jaxgarch.report.book_page import render_book

        facts = {"description": description, "command": run.command_line()}
        run.write_page(render_book(result, past[0] if past else None, stresses, after, **facts))
        note(f"Wrote {options['output']}")
    run.write(
        result, sheets=lambda: book_sheets(result, common_sheets(result, past), stresses, after)
    )
    run.show({**result.to_dict(), **document}, *filter(None, shown))
