"""The options that the commands share, in groups."""

import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.errors import JaxgarchWarning
from jaxgarch.limits import check_horizon, check_probability
from jaxgarch.models.variance import FAMILIES
from jaxgarch.wording import naming

_Function = TypeVar("_Function", bound=Callable[..., None])

DISTS = ("normal", "t", "skewt", "laplace", "ged", "logistic", "sstd", "sged", "jsu", "nig")


class HeadedOption(click.Option):
    """An option that is listed under its own heading in the help."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.heading = heading


class Command(click.Command):
    """While it runs, messages name its flags in place of Python's arguments."""

    @property
    def _flags(self) -> dict[str, str]:
        options = (x for x in self.params if isinstance(x, click.Option))
        return {str(x.name): x.opts[0] for x in options}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with naming(self._flags):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with naming(self._flags):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                sections.setdefault(getattr(param, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


class Assignments(click.ParamType):
    """name=value pairs separated by commas, each value being `size` numbers joined by colons."""

    def __init__(self, example: str, size: int = 1) -> None:
        self.name, self.size = example, size

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> dict[str, float | tuple[float, ...]]:
        try:
            pairs = [item.split("=") for item in value.split(",")]
            found = {name.strip(): tuple(map(float, numbers.split(":"))) for name, numbers in pairs}
            if all(len(numbers) == self.size for numbers in found.values()):
                return {
                    name: numbers if self.size > 1 else numbers[0]
                    for name, numbers in found.items()
                }
        except ValueError:
            pass
        return self.fail(
            f"write it as {self.name}, with commas between several; not {value!r}.", param, ctx
        )


class Lags(click.ParamType):
    name = "lags"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "LIST"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[int]:
        try:
            return [int(lag) for lag in value.split(",")]
        except ValueError:
            return self.fail(
                f"write whole numbers with commas, as 1,5,22; not {value!r}.", param, ctx
            )


class OptionGroup:
    """A decorator that adds options under one heading. `names` are their keys in a command."""

    def __init__(self, heading: str, *specs: tuple[str, dict[str, Any]]) -> None:
        self.heading, self.specs = heading, specs
        self.names = [str(click.Option(flags.split()).name) for flags, _ in specs]

    def changed(
        self, changes: dict[str, dict[str, Any]], *, heading: str = "", without: str = ""
    ) -> "OptionGroup":
        """This group with other settings for some options. "flags" gives one another name."""
        specs = [{"flags": x, **own, **changes.get(x, {})} for x, own in self.specs if x != without]
        return OptionGroup(heading or self.heading, *((x.pop("flags"), x) for x in specs))

    def __call__(self, command: _Function) -> _Function:
        for flags, settings in reversed(self.specs):
            command = click.option(
                *flags.split(),
                cls=HeadedOption,
                heading=self.heading,
                show_default=True,
                **settings,
            )(command)
        return command


def _codes(_: click.Context, __: click.Parameter, text: str | None) -> list[str]:
    return [JaxgarchWarning.of(code).code for code in listed(text)] if text else []


reading = OptionGroup(
    "Input",
    ("--example", {"is_flag": True, "help": "Use ten years of WTI oil prices in place of FILE."}),
    ("--column", {"help": "A name, or a position from 0. By default the adjusted close."}),
    ("--kind", {"type": click.Choice(["prices", "returns"]), "help": "What the column holds."}),
    ("--start", {"metavar": "DATE", "help": "The first return's date, such as 2020-01-31."}),
    ("--end", {"metavar": "DATE", "help": "The last return's date."}),
    (
        "--frequency",
        {"type": click.Choice(["daily", "weekly", "monthly"]), "help": "Resample first."},
    ),
    ("--separator", {"metavar": "CHAR", "help": "The character between columns, or 'tab'."}),
    ("--decimal", {"type": click.Choice([".", ","]), "help": "The decimal mark."}),
    ("--day-first/--month-first", {"default": None, "help": "How to read 01/02/2024."}),
    ("--encoding", {"help": "The text encoding, such as cp1252."}),
    ("--sheet", {"help": "A workbook's sheet."}),
    ("--explain", {"is_flag": True, "help": "First show how the file was read."}),
)
modelling = OptionGroup(
    "Model",
    (
        "--family",
        {
            "type": click.Choice(list(FAMILIES)),
            "default": "garch",
            "metavar": "NAME",
            "help": f"The variance family: {', '.join(FAMILIES)}.",
        },
    ),
    ("--arch", {"default": 1, "help": "Lagged shocks."}),
    ("--garch", {"default": 1, "help": "Lagged variances."}),
    ("--truncation", {"type": int, "help": "For figarch: its lags; by default 1,000."}),
    (
        "--limits",
        {
            "type": click.Choice(["arch", "weights"]),
            "help": "For figarch: arch's limits, the default, or any with no negative weight.",
        },
    ),
    ("--lags", {"type": Lags(), "help": "For harch: its windows; by default 1,5,22."}),
    ("--measure", {"metavar": "COLUMN", "help": "For realized: each period's measured variance."}),
    (
        "--dist",
        {
            "type": click.Choice(DISTS),
            "default": "normal",
            "metavar": "NAME",
            "help": f"The innovations' law: {', '.join(DISTS)}.",
        },
    ),
    (
        "--mean",
        {
            "type": click.Choice(["constant", "zero"]),
            "default": "constant",
            "help": "The mean's intercept.",
        },
    ),
    ("--ar", {"default": 0, "help": "Lagged returns in the mean."}),
    ("--ar-lags", {"type": Lags(), "help": "In place of --ar: chosen lags, as 1,5."}),
    ("--har", {"type": Lags(), "help": "In place of --ar: windows of past returns, as 1,5,22."}),
    ("--ma", {"default": 0, "help": "Lagged shocks in the mean."}),
    (
        "--in-mean",
        {"type": click.Choice(["volatility", "variance"]), "help": "Add this to the mean."},
    ),
    (
        "--init",
        {
            "default": "sample",
            "help": "sample, unconditional, omega, zero, first, backcast, truncated, rugarch or a "
            "variance.",
        },
    ),
    ("--hold-back", {"default": 0, "help": "Leave this many first terms out of the likelihood."}),
    ("--fixed", {"type": Assignments("NAME=VALUE"), "help": "Parameters that are not estimated."}),
    ("--bounds", {"type": Assignments("NAME=LOW:HIGH", 2), "help": "Limits on parameters."}),
    ("--stationary/--no-stationary", {"default": True, "help": "Keep persistence below 1."}),
    ("--max-persistence", {"type": float, "help": "A lower cap on persistence, such as 0.99."}),
    (
        "--variance-targeting",
        {"is_flag": True, "help": "Set the long-run variance to the sample's."},
    ),
    ("--mean-regressors", {"metavar": "LIST", "help": "Columns that enter the mean, as a,b."}),
    ("--variance-regressors", {"metavar": "LIST", "help": "Columns that enter the variance."}),
)

regressing = OptionGroup(
    "Model",
    ("--regressors", {"metavar": "FILE", "help": "The file with those columns; by default FILE."}),
    (
        "--regressor-lag",
        {
            "type": click.IntRange(0, 10_000),
            "default": 0,
            "help": "Use values this many rows back.",
        },
    ),
)
computing = OptionGroup(
    "Computing",
    ("--device", {"help": "cpu, gpu, or one such as gpu:1."}),
    ("--threads", {"type": int, "help": "By default one for each core."}),
    ("--scheduler", {"metavar": "ADDRESS", "help": "Run on the Dask cluster at this address."}),
    (
        "--mute",
        {
            "metavar": "CODES",
            "callback": _codes,
            "help": "Kinds of warning not to print, as split,halt. Results keep their notes.",
        },
    ),
    ("--quiet", {"is_flag": True, "help": "No progress bar."}),
)
resuming = OptionGroup(
    "Computing",
    ("--checkpoint", {"metavar": "FILE", "help": "Keep progress here, and resume from it."}),
)
_JSON = ("--json as_json", {"is_flag": True, "help": "Print one JSON document and nothing else."})
_FILES = (
    ("--csv", {"metavar": "FILE", "help": "Write the main table; as a workbook for .xlsx."}),
    ("--save", {"metavar": "FILE", "help": "Write the whole result, for jaxgarch.load."}),
)
writing = OptionGroup("Output", _JSON, *_FILES)
printing = OptionGroup("Output", _JSON)
drawing = OptionGroup(
    "Output", ("--plot", {"metavar": "FILE", "help": "Draw to a .png, .svg or .pdf file."})
)
seeded = click.option(
    "--seed", default=0, show_default=True, help="The same seed gives the same result."
)
tail = click.option(
    "--tail",
    default=DEFAULT_TAIL,
    show_default=True,
    callback=lambda _, __, value: check_probability("tail", value),
    help="The value at risk's probability.",
)
horizon = click.option(
    "--horizon",
    default=10,
    show_default=True,
    callback=lambda _, __, value: check_horizon(value),
    help="How far ahead, in the returns' own steps, such as days.",
)
loading = click.option(
    "--load", metavar="FILE", help="Reuse a fit from --save, and filter in the newer returns."
)


def trajectories(default: int) -> Callable[[_Function], _Function]:
    return click.option(
        "--m", default=default, show_default=True, help="Trajectories, the observed one included."
    )


def _positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter("give a positive number, such as 252 for trading days.")
    return value


def paging(default: str) -> OptionGroup:
    """Where a page goes, and the scale of its figures."""
    return OptionGroup(
        "Output",
        ("--output -o", {"default": default, "metavar": "FILE", "help": "The page to write."}),
        (
            "--periods-per-year",
            {
                "type": float,
                "callback": _positive,
                "help": "For annualising; by default from the dates.",
            },
        ),
        (
            "--units",
            {
                "type": click.Choice(["decimal", "percent", "plain"]),
                "help": "Of a column of returns; by default from their size.",
            },
        ),
    )


def listed(text: str) -> list[str]:
    """The names in an option's LIST, each once."""
    return list(dict.fromkeys(name.strip() for name in text.split(",")))


def choices(allowed: Collection[str]) -> Callable[..., list[str] | None]:
    """A callback that splits a LIST and checks each name."""

    def split(ctx: click.Context, param: click.Parameter, text: str | None) -> list[str] | None:
        choice = click.Choice(allowed)
        return [choice.convert(name, param, ctx) for name in listed(text)] if text else None

    return split


def on_series(command: _Function) -> _Function:
    """FILE, and the options for reading it, modelling it and computing."""
    return click.argument("file", required=False)(
        reading(modelling(regressing(computing(command))))
    )


def refitting(command: _Function) -> _Function:
    """How moving windows are refitted, and where their value at risk comes from."""
    step = click.option(
        "--step", default=1, show_default=True, help="Refit every this many periods."
    )
    expanding = click.option(
        "--expanding", is_flag=True, help="Keep all earlier returns in each fit."
    )
    method = click.option(
        "--method",
        type=click.Choice(["analytic", "historical"]),
        default="analytic",
        show_default=True,
        help="Where the quantile comes from.",
    )
    return step(expanding(method(command)))


def with_outputs(command: _Function) -> _Function:
    return resuming(writing(drawing(command)))
