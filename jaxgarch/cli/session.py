"""One run of a command: its input, its model, where it computes, and its outputs."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import click

import jaxgarch as jg
from jaxgarch.cli.options import listed, modelling, reading
from jaxgarch.errors import InputError, JaxgarchWarning
from jaxgarch.notes import Note, details

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from matplotlib.figure import Figure

    from jaxgarch.cli.regressors import Outside
    from jaxgarch.engine.context import RunOptions
    from jaxgarch.io.column import Reading
    from jaxgarch.io.options import ReadOptions
    from jaxgarch.results.result import Result

Options = Mapping[str, Any]
"""A command's parsed options, by name."""

_READING = [name for name in reading.names if name not in ("example", "column", "explain")]
_OUTPUTS = ("plot", "csv", "save", "output", "table", "checkpoint")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def note(text: str) -> None:
    click.echo(text, err=True)


def given(name: str) -> bool:
    """Whether the user typed this option, and did not leave it at its default."""
    source = click.get_current_context().get_parameter_source(name)
    return source == click.core.ParameterSource.COMMANDLINE


def refuse_beside_load(what: str, names: Sequence[str]) -> None:
    for name in filter(given, names):
        raise InputError(
            f"--load brings its own {what}, so --{name.replace('_', '-')} cannot apply. "
            "Leave one out."
        )


def _same_file(a: str, b: str) -> bool:
    both_exist = os.path.exists(a) and os.path.exists(b)
    if both_exist and Path(a).is_char_device():
        return False
    return os.path.samefile(a, b) if both_exist else os.path.realpath(a) == os.path.realpath(b)


def _is_table(path: Path) -> bool:
    from jaxgarch.io.files import is_table_name

    return is_table_name(path)


def _check_outputs(options: Options) -> None:
    """Before any work: no output may replace an input or another output."""
    files = options["file"] if isinstance(options.get("file"), tuple) else [options.get("file")]
    taken = [("the input", "/dev/stdin" if x == "-" else x) for x in files]
    taken += [
        (f"the {x}", options.get(x)) for x in ("regressors", "weights", "positions", "trades")
    ]
    taken += [("a rate", x.partition("=")[2].removeprefix("1/")) for x in options.get("rates", ())]
    folders = [x for x in files if x and os.path.isdir(x)]
    for name in (name for name in _OUTPUTS if options.get(name) is not None):
        path = Path(options[name])
        # A book is carried forward in one file, which is replaced only once all has gone well.
        loaded = [] if name == "save" and "positions" in options else [options.get("load")]
        for what, other in (*taken, *(("the loaded fit", x) for x in loaded)):
            if other is not None and _same_file(options[name], other):
                raise InputError(f"--{name} {path} would overwrite {what}. Choose another name.")
        if any(_same_file(str(path.parent), x) for x in folders) and _is_table(path):
            fate = "overwrite the input" if path.exists() else "lie among the inputs"
            raise InputError(f"--{name} {path} would {fate}. Choose another folder.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"--{name} {path} must name a file in a folder that exists.")
        if name == "csv":
            from jaxgarch.results.tables import is_workbook_name

            is_workbook_name(path)
        if name == "plot" and path.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
        taken.append((f"the file of --{name}", options[name]))


def _cluster(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. From jaxgarch's folder, run: pip install '.[dask]'"
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
        ) from None


class Session:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.readings: dict[str | int, Reading] = {}
        self.file_notes: list[Note] = []
        self.warnings: list[Note] = []

    def report_warning(self, message: Warning | str, *_: object, **__: object) -> None:
        """Each of ours is printed once, with its code, and kept for --json."""
        if isinstance(message, JaxgarchWarning) and str(message) not in self.warnings:
            self.warnings.append(Note(message.code, str(message)))
            if message.code not in self.options["mute"]:
                note(f"Warning: {message} [{message.code}]")

    @property
    def checkpoint(self) -> "RunOptions":
        return {"checkpoint": self.options.get("checkpoint")}

    def source(self) -> str | None:
        if (self.options["file"] is None) != self.options["example"]:
            raise InputError("Give one FILE of prices or returns, or try --example.")
        return self.options["file"]

    @property
    def how(self) -> "ReadOptions":
        return cast("ReadOptions", {name: self.options[name] for name in _READING})

    def announce(self, description: str) -> None:
        note(description)
        if self.options["explain"]:
            from jaxgarch.io.explanation import explanation

            for found in self.readings.values():
                click.echo(explanation(found), err=self.options["as_json"])

    def returns(self) -> "pd.Series":
        from jaxgarch.io.returns import example_reading, series_reading

        if (source := self.source()) is None:
            found = example_reading(self.how)
        elif isinstance(source, tuple) or os.path.isdir(source):
            remedy = "Give one" + ", or use --all" * ("every" in self.options)
            remedy += " or --positions" * ("positions" in self.options)
            raise InputError(f"One series is needed, but that is several files. {remedy}.")
        else:
            found = series_reading(source, self.options["column"], self.how)
        self.readings = {found.returns.name: found}
        self.announce(found.returns.attrs["description"])
        return found.returns

    def refuse_beside_all(self, *names: str) -> None:
        for name in filter(self.options.get, names):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} needs one series. Use --column in place of --all.")

    def panel(self) -> "pd.DataFrame":
        if (source := self.source()) is None or self.options["column"] is not None:
            return self.returns().to_frame()
        return self.read_panel(source, None)

    def example_panel(self) -> "pd.DataFrame":
        panel = jg.example_panel()
        panel.attrs["description"] = "The example is five simulated assets, not market data."
        self.announce(panel.attrs["description"])
        return panel

    def read_panel(self, source: str, columns: Sequence[str] | None) -> "pd.DataFrame":
        from jaxgarch.io.files import files_reading

        besides = filter(None, map(self.options.get, ("weights", "positions", "trades")))
        found, self.readings, self.file_notes = files_reading(source, columns, self.how, [*besides])
        self.announce(found.attrs["description"])
        return found

    def model(self, family: str | None = None, dist: str | None = None) -> "jg.Model":
        """The options' model, or one of several, which takes only its own family's options."""
        from jaxgarch.studies.description import build_model, options_of

        chosen = {name: self.options[name] for name in modelling.names}
        if family is not None:
            chosen = {**options_of(family, chosen), "family": family}
        chosen["dist"] = dist or chosen["dist"]
        if chosen["init"][:1] in "0123456789.-":
            try:
                chosen["init"] = float(chosen["init"])
            except ValueError:
                raise InputError(
                    f"--init {chosen['init']!r} is neither a rule nor a number. Try --init sample."
                ) from None
        for name in ("mean_regressors", "variance_regressors"):
            chosen[name] = listed(chosen[name]) if chosen[name] else []
        return build_model(**chosen)

    def named_model(self) -> "jg.Model | None":
        """None if the user typed no option of the model, and so leaves the pick to us."""
        return self.model() if any(map(given, modelling.names)) else None

    def _beside(
        self, returns: "pd.Series | pd.DataFrame", names: Sequence[str], lag: int
    ) -> "Outside":
        from jaxgarch.cli.regressors import read_outside

        path = self.options["regressors"]
        if (path or self.source()) in (None, "-") or isinstance(path or self.source(), tuple):
            raise InputError(f"Give the file that holds {', '.join(names)}, with --regressors.")
        how: ReadOptions = {} if path else self.how
        return read_outside(path or self.options["file"], names, lag, returns, how)

    def column(self, returns: "pd.Series | pd.DataFrame", name: str) -> "pd.Series":
        """A column that describes each return's own period, and so is never lagged."""
        if name == getattr(returns, "name", None) and returns.ndim == 1:
            raise InputError(f"{name} was read as the returns. Name those with --column.")
        return cast("pd.DataFrame", self._beside(returns, [name], 0).past)[name]

    def outside(self, returns: "pd.Series | pd.DataFrame", *models: "jg.Model") -> "Outside":
        import pandas as pd

        from jaxgarch.cli.regressors import Outside
        from jaxgarch.models.structure import dated_names, measure_of, named_regressors

        names = list(dict.fromkeys(name for model in models for name in named_regressors(model)))
        dated = list(dict.fromkeys(name for model in models for name in dated_names(model)))
        measures = {x: self.column(returns, x) for x in filter(None, map(measure_of, models))}
        lag, in_use = self.options["regressor_lag"], measures or self.options.get("proxy")
        if not (names or dated) and (lag or (self.options["regressors"] and not in_use)):
            raise InputError("Name the columns with --mean-regressors or --variance-regressors.")
        found = self._beside(returns, names, lag) if names else Outside()
        slow = {x: self._beside(returns, [x], lag).series(x) for x in dated}
        if not (measures or slow):
            return found
        tables = [found.past, *(pd.DataFrame(x) for x in (measures, slow) if x)]
        return found._replace(past=pd.concat(tables, axis=1, sort=True), dated=slow or None)

    def problem(self) -> "tuple[pd.Series, jg.Model, pd.DataFrame | None]":
        """The returns, the model and its regressors."""
        returns, model = self.returns(), self.model()
        return returns, model, self.outside(returns, model).past

    def fit(self, returns: "pd.Series") -> "jg.Fit":
        """A new fit, or the one in --load with the returns that follow it."""
        if self.options.get("load") is None:
            model = self.model()
            return jg.fit(returns, model, regressors=self.outside(returns, model).past)
        refuse_beside_load("model", modelling.names)
        remedy = "--load takes a file written by: jaxgarch fit FILE --save NAME"
        try:
            fit = jg.load(self.options["load"])
        except InputError as error:
            raise InputError(f"{error} {remedy}") from None
        if not isinstance(fit, jg.Fit):
            raise InputError(f"{self.options['load']} holds no single fit. {remedy}")
        last = fit.returns.index[-1]
        if (
            last not in returns.index
            or abs(returns[last] - fit.returns[last]) > 1e-3 * fit.returns.std()
        ):
            raise InputError(
                f"The file must hold the saved fit's last return, at {last}, so that none is "
                "skipped. Give the fitted file with the newer rows added, or leave out --load."
            )
        newer = returns.loc[last:].iloc[1:]
        regressors = self.outside(returns, fit.model).past
        return fit.update(newer, regressors=regressors) if len(newer) else fit

    def fits(self, panel: "pd.DataFrame", **run: "Unpack[RunOptions]") -> "jg.Fits":
        """A column that could not be read keeps the reader's reason as its status."""
        from jaxgarch.fitting.fit_many import with_read_faults

        model = self.model()
        past = self.outside(panel, model).past
        panel = panel.drop(columns=[] if past is None else past.columns, errors="ignore")
        fits = jg.fit_many(panel, model, regressors=past, skip_missing=past is None, **run)
        return with_read_faults(fits, panel)

    def command_line(self) -> str:
        """The command with every option that was given, and the seed."""
        context = click.get_current_context()
        words = ["jaxgarch", str(context.info_name)]
        for param in context.command.params:
            value, name = context.params.get(param.name or ""), param.name or ""
            if not given(name) and name != "seed":
                continue
            if isinstance(value, dict):
                value = ",".join(
                    f"{k}={':'.join(map(str, x)) if isinstance(x, tuple) else x}"
                    for k, x in value.items()
                )
            if isinstance(value, list):
                value = ",".join(map(str, value))
            if isinstance(value, tuple):
                lead = [] if isinstance(param, click.Argument) else param.opts[:1]
                words += [word for item in value for word in (*lead, item)]
            elif isinstance(value, bool):
                words.append(param.opts[0] if value else param.secondary_opts[0])
            else:
                words += (
                    [str(value)]
                    if isinstance(param, click.Argument)
                    else [param.opts[0], str(value)]
                )
        return shlex.join(words)

    def show(self, document: Mapping[str, object], *shown: object) -> None:
        """Print `shown`, or with --json the document."""
        from jaxgarch.results.export import json_text

        document = {**document, "warnings": details(self.warnings)}
        if self.options["as_json"]:
            click.echo(json_text(document))
        else:
            click.echo(_each_note_once("\n\n".join(map(str, shown))))

    def write_page(self, page: str) -> None:
        from jaxgarch.engine.outputs import replacing

        with replacing(self.options["output"]) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")

    def write(
        self,
        main: "Result | pd.DataFrame",
        plot: "Callable[[], Figure] | None" = None,
        table: "pd.DataFrame | None" = None,
        sheets: "Callable[[], Mapping[str, pd.DataFrame]] | None" = None,
    ) -> None:
        """Write the files that were asked for. `table`, or `sheets`, replace the result's own."""
        from jaxgarch.engine.outputs import replacing
        from jaxgarch.results.result import Result
        from jaxgarch.results.tables import is_workbook_name, write_table, write_workbook

        options = self.options
        if options.get("csv"):
            if sheets is not None and is_workbook_name(options["csv"]):
                write_workbook(sheets(), options["csv"])
            elif table is not None:
                write_table(table, options["csv"])
            elif isinstance(main, Result):
                main.to_csv(options["csv"])
            else:
                write_table(main, options["csv"], index=False)
        if options.get("save"):
            jg.save(main, options["save"])
        if options.get("plot") and plot is not None:
            with replacing(options["plot"]) as temporary:
                plot().savefig(temporary, dpi=150)
        for name in ("csv", "save", "plot"):
            if options.get(name):
                note(f"Wrote {options[name]}")


def _each_note_once(text: str) -> str:
    """Every result of one fit repeats the notes on its data."""
    parts = re.split(r"(\nNote: .*(?:\n  .*)*)", text)
    first_place = {part: k for k, part in reversed(list(enumerate(parts)))}
    return "".join(x for k, x in enumerate(parts) if k % 2 == 0 or first_place[x] == k)


@contextmanager
def session(options: Options) -> Iterator[Session]:
    _check_outputs(options)
    current = Session(options)
    if "example" in options:
        current.source()
    os.environ["MPLBACKEND"] = "agg"
    from jaxgarch.engine.context import running

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", JaxgarchWarning)
        warnings.showwarning = current.report_warning
        client = options["scheduler"] and stack.enter_context(_cluster(options["scheduler"]))
        progress = not options["quiet"] and sys.stderr.isatty()
        stack.enter_context(
            running(
                {
                    "device": options["device"],
                    "threads": options["threads"],
                    "executor": client,
                    "progress": progress,
                }
            )
        )
        yield current
