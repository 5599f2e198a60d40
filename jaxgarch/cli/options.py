"""The options that the commands share, in groups."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import click

from jaxgarch.defaults import DEFAULT_TAIL, ONE_PERIOD_METHODS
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
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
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


class Numbers(click.ParamType):
    def __init__(self, kind: type[int] | type[float] = int) -> None:
        self.kind, self.name = kind, "lags" if kind is int else "numbers"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "LIST"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
        try:
            return [self.kind(number) for number in value.split(",")]
        except ValueError:
            what, example = ("whole ", "1,5,22") if self.kind is int else ("", "0.01,0.05")
            return self.fail(
                f"write {what}numbers with commas, as {example}; not {value!r}.", param, ctx
            )


@dataclass(frozen=True)
class Flag:
    """A decorator that adds one option. `names` are click's, with spaces between them."""

    names: str
    settings: dict[str, Any]

    def __call__(self, command: _Function, heading: str = "Options") -> _Function:
        settings = {"heading": heading, "show_default": True, **self.settings}
        return click.option(*self.names.split(), cls=HeadedOption, **settings)(command)


def flag(
    names: str, text: str, *default: object, choices: Collection[str] = (), **settings: Any
) -> Flag:
    settings |= {"default": default[0]} if default else {}
    settings |= {"type": click.Choice(list(choices))} if choices else {}
    return Flag(names, {"help": text, **settings})


class OptionGroup:
    """A decorator that adds options under one heading. `names` are their keys in a command."""

    def __init__(self, heading: str, *flags: Flag) -> None:
        self.heading, self.flags = heading, {x.names: x for x in flags}
        self.names = [str(click.Option(x.names.split()).name) for x in flags]

    def changed(self, heading: str, changes: Mapping[str, Flag | None]) -> "OptionGroup":
        """This group with some options replaced, or left out."""
        return OptionGroup(heading, *filter(None, {**self.flags, **changes}.values()))

    def __call__(self, command: _Function) -> _Function:
        for option in reversed(self.flags.values()):
            command = option(command, self.heading)
        return command


def _codes(_: click.Context, __: click.Parameter, text: str | None) -> list[str]:
    return [JaxgarchWarning.of(code).code for code in listed(text)] if text else []


reading = OptionGroup(
    "Input",
    flag("--example", "Use ten years of WTI oil prices in place of FILE.", is_flag=True),
    flag("--column", "A name, or a position from 0. By default the adjusted close."),
    flag("--kind", "What the column holds.", choices=["prices", "returns"]),
    flag("--start", "The first return's date, such as 2020-01-31.", metavar="DATE"),
    flag("--end", "The last return's date.", metavar="DATE"),
    flag(
        "--frequency",
        "Resample the returns to this frequency.",
        choices=["daily", "weekly", "monthly"],
    ),
    flag("--separator", "The character between columns, or 'tab'.", metavar="CHAR"),
    flag("--decimal", "The decimal mark.", choices=[".", ","]),
    flag("--day-first/--month-first", "How to read 01/02/2024.", default=None),
    flag("--encoding", "The text encoding, such as cp1252."),
    flag("--sheet", "A workbook's sheet."),
    flag("--explain", "First show how the file was read.", is_flag=True),
)
modelling = OptionGroup(
    "Model",
    flag(
        "--family",
        f"The variance family: {', '.join(FAMILIES)}.",
        "garch",
        choices=FAMILIES,
        metavar="NAME",
    ),
    flag("--arch", "Lagged shocks.", 1),
    flag("--garch", "Lagged variances.", 1),
    flag("--truncation", "For figarch: its lags; by default 1,000.", type=int),
    flag(
        "--limits",
        "For figarch: arch's limits, the default, or any with no negative weight.",
        choices=["arch", "weights"],
    ),
    flag(
        "--lags",
        "For harch: its windows; by default 1,5,22. For midas: by default 12.",
        type=Numbers(),
    ),
    flag("--measure", "For realized: each period's measured variance.", metavar="COLUMN"),
    flag(
        "--leverage/--no-leverage",
        "For score: whether falls have their own term, as by default.",
        default=None,
    ),
    flag("--regimes", "For switching: from 2, the default, to 4.", type=int),
    flag(
        "--inner",
        "For switching: each regime's family, by default garch. For midas: the short run's, gjr.",
        choices=["garch", "gjr", "egarch"],
    ),
    flag("--driver", "For midas: the slow series; by default realized variance.", metavar="COLUMN"),
    flag("--period", "For midas: returns in each realized variance; by default 22.", type=int),
    flag(
        "--dist",
        f"The innovations' distribution: {', '.join(DISTS)}.",
        "normal",
        choices=DISTS,
        metavar="NAME",
    ),
    flag("--mean", "The mean's intercept.", "constant", choices=["constant", "zero"]),
    flag("--ar", "Lagged returns in the mean.", 0),
    flag("--ar-lags", "In place of --ar: chosen lags, as 1,5.", type=Numbers()),
    flag("--har", "In place of --ar: windows of past returns, as 1,5,22.", type=Numbers()),
    flag("--ma", "Lagged shocks in the mean.", 0),
    flag("--in-mean", "Add this to the mean.", choices=["volatility", "variance"]),
    flag(
        "--init",
        "The presample: sample, unconditional, omega, zero, first, backcast, truncated, rugarch, "
        "msgarch or a variance.",
        "sample",
    ),
    flag("--hold-back", "Leave this many first terms out of the likelihood.", 0),
    flag("--fixed", "Parameters that are not estimated.", type=Assignments("NAME=VALUE")),
    flag("--bounds", "Limits on parameters.", type=Assignments("NAME=LOW:HIGH", 2)),
    flag("--stationary/--no-stationary", "Keep persistence below 1.", default=True),
    flag("--max-persistence", "A lower cap on persistence, such as 0.99.", type=float),
    flag("--variance-targeting", "Set the long-run variance to the sample's.", is_flag=True),
    flag("--mean-regressors", "Columns that enter the mean, as a,b.", metavar="LIST"),
    flag("--variance-regressors", "Columns that enter the variance.", metavar="LIST"),
)

regressing = OptionGroup(
    "Model",
    flag("--regressors", "The file with those columns; by default FILE.", metavar="FILE"),
    flag("--regressor-lag", "Use values this many rows back.", 0, type=click.IntRange(0, 10_000)),
)
computing = OptionGroup(
    "Computing",
    flag("--device", "cpu, gpu, or one such as gpu:1."),
    flag("--threads", "The number of threads; by default one for each core.", type=int),
    flag("--scheduler", "Run on the Dask cluster at this address.", metavar="ADDRESS"),
    flag(
        "--mute",
        "Kinds of warning not to print, as split,halt. Results keep their notes.",
        metavar="CODES",
        callback=_codes,
    ),
    flag("--quiet", "No progress bar.", is_flag=True),
)
resuming = OptionGroup(
    "Computing", flag("--checkpoint", "Keep progress here, and resume from it.", metavar="FILE")
)
_JSON = flag("--json as_json", "Print one JSON document and nothing else.", is_flag=True)
_FILES = (
    flag("--csv", "Write the main table; as a workbook for .xlsx.", metavar="FILE"),
    flag("--save", "Write the whole result, for jaxgarch.load.", metavar="FILE"),
)
writing = OptionGroup("Output", _JSON, *_FILES)
printing = OptionGroup("Output", _JSON)
drawing = OptionGroup(
    "Output", flag("--plot", "Draw to a .png, .svg or .pdf file.", metavar="FILE")
)
files = click.argument(
    "file", nargs=-1, callback=lambda _, __, names: names if names[1:] else next(iter(names), None)
)
"""One FILE as itself, and several as a tuple."""
every = flag("--all every", "Take every series in the file, as one batch.", is_flag=True)
seeded = flag("--seed", "The same seed gives the same result.", 0)
tail = flag(
    "--tail",
    "The chance of a larger loss: 0.01 gives the 99% value at risk.",
    DEFAULT_TAIL,
    callback=lambda _, __, value: check_probability("tail", value),
)
horizon = flag(
    "--horizon",
    "How far ahead, in the returns' own steps, such as days.",
    10,
    callback=lambda _, __, value: check_horizon(value),
)
loading = flag(
    "--load", "Reuse a fit from --save, and filter in the newer returns.", metavar="FILE"
)


def trajectories(default: int) -> Callable[[_Function], _Function]:
    return flag(
        "--m", "The number of orderings of the residuals, the observed one included.", default
    )


def _positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter("give a positive number, such as 252 for trading days.")
    return value


def paging(default: str) -> OptionGroup:
    """Where a page goes, and the scale of its figures."""
    return OptionGroup(
        "Output",
        flag("--output -o", "The page to write.", default, metavar="FILE"),
        flag(
            "--periods-per-year",
            "For annualising; by default from the dates.",
            type=float,
            callback=_positive,
        ),
        flag(
            "--units",
            "The units of a column of returns; by default guessed from their size.",
            choices=["decimal", "percent", "plain"],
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
    step = flag("--step", "Refit every this many periods.", 1)
    expanding = flag("--expanding", "Keep all earlier returns in each fit.", is_flag=True)
    method = flag(
        "--method", "Where the quantile comes from.", "analytic", choices=ONE_PERIOD_METHODS
    )
    return step(expanding(method(command)))


def with_outputs(command: _Function) -> _Function:
    return resuming(writing(drawing(command)))
