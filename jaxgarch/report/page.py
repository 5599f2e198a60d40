"""The report as one self-contained HTML page."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from jaxgarch import __version__
from jaxgarch.assessment import validation
from jaxgarch.inference.regions.region import Region
from jaxgarch.labels import confidence, label_text, last_period_text, share
from jaxgarch.report import charts, numbers
from jaxgarch.report.analysis import Analysis, IntervalEstimate, Request
from jaxgarch.report.comparison import Method, with_the_table
from jaxgarch.report.worries import Worry, further_notes, worries

_USELESS_END = 0.1
_FLAG = r"(?<![\w-])--([a-z][a-z-]*)"
_LAW_NAMES = {
    "t": "Student's t",
    "skewt": "skewed t",
    "ged": "generalised error",
    "sstd": "Fernández and Steel's skewed t",
    "sged": "skewed generalised error",
    "jsu": "Johnson's SU",
    "nig": "normal inverse Gaussian",
}
_TEST_NAMES = {
    "ljung_box": "No correlation is left (Ljung-Box)",
    "ljung_box_squares": "None is left in the squares (Ljung-Box)",
    "engle_lm": "No clustering is left (Engle)",
    "jarque_bera": "The residuals are normal (Jarque-Bera)",
    "robust_jarque_bera": "The residuals are normal (robust Jarque-Bera)",
    "joint_sign_bias": "A shock's sign says nothing more (Engle-Ng)",
    "berkowitz": "The residuals follow the fitted distribution (Berkowitz)",
    "berkowitz_tail": "Its worst 5% do (Berkowitz)",
    "nyblom": "The parameters are constant (Nyblom)",
    "leverage": "No effect of falls against rises is missed (permutation test)",
    "clustering": "No run of large moves is missed (permutation test)",
    "break": "The level of volatility has no break (permutation test)",
}


class Section(NamedTuple):
    """One series of the page. Without an `analysis`, `fault` says why.

    `others` are the methods to compare, and the analysis of the model that they are about.
    """

    name: str
    analysis: Analysis | None = None
    others: tuple[Analysis, dict[str, Method]] | None = None
    fault: str = ""


def _comparison(page: Analysis, analysis: Analysis, others: dict[str, Method]) -> dict[str, object]:
    regions = {x.name: x.result for x in others.values() if isinstance(x.result, Region)}
    checks = page.diagnostics
    return {
        "model": analysis.fit.model,
        "methods": with_the_table(analysis, others),
        "regions": [(name, charts.snapshot(x.plot()), x.notes) for name, x in regions.items()],
        "residuals": checks and charts.snapshot(checks.plot()),
    }


def _long_run(analysis: Analysis, found: list[Worry]) -> IntervalEstimate | None:
    """The long-run volatility, unless the data say so little of it that it would only mislead."""
    row = analysis.row("long_run_volatility")
    doubted = any(x.code == "long_run_unreliable" for x in found)
    unbounded = math.isinf(row.upper) and row.lower < _USELESS_END * row.value
    meaningless = math.isfinite(row.value) and (doubted or unbounded)
    return None if meaningless else row.times(analysis.origin.cadence.annual)


def _view(section: Section) -> dict[str, object]:
    """What the templates read of a series."""
    if (analysis := section.analysis) is None:
        return {"name": section.name, "fault": section.fault}
    origin, found = analysis.origin, worries(analysis)
    size = numbers.size_format(origin.units)
    losses = [x for name in ("var", "es") for x in analysis.losses(name).values()]
    return {
        "name": section.name,
        "fault": "",
        "analysis": analysis,
        "cadence": origin.cadence,
        "size": size,
        "loss": numbers.loss_format(size, origin.units, losses),
        "long_run": _long_run(analysis, found),
        "last": last_period_text(analysis.fit.returns.index),
        "worries": found,
        "notes": further_notes(analysis, found),
        "volatility_chart": charts.volatility_chart(analysis),
        "forecast_chart": charts.forecast_chart(analysis),
        "records": [(x, charts.violations_chart(origin, x)) for x in analysis.records],
        "comparison": None if section.others is None else _comparison(analysis, *section.others),
    }


def without_flags(text: str) -> str:
    """A page's reader did not run the command, so advice on its flags is for the terminal."""
    sentences = re.split(r"(?<=\.) (?=[A-Z-])", text)
    kept = [x for x in sentences if not re.search(_FLAG, x)]
    return " ".join(kept) if kept else re.sub(_FLAG, r"\1", text)


def _in_words(model: object) -> str:
    return re.sub(r"\w+(?= innovations)", lambda x: _LAW_NAMES.get(x[0], x[0]), str(model))


def advice(sections: Sequence[Section]) -> list[str]:
    """In full, the worries whose flags the page leaves out."""
    return [
        f"{section.name}: {x.title}. {x.text}"
        for section in sections
        for x in (worries(section.analysis) if section.analysis else ())
        if re.search(_FLAG, x.text)
    ]


def filled(template: str, request: object, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxgarch.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=numbers.number, share=share, interval=numbers.interval, label=label_text
    )
    environment.filters.update(
        confidence=confidence, without_flags=without_flags, in_words=_in_words
    )
    environment.tests.update(finite=math.isfinite, nan=math.isnan)
    environment.globals.update(
        request=request,
        steps=numbers.steps,
        IntervalEstimate=IntervalEstimate,
        missing=IntervalEstimate(math.nan, math.nan, math.nan),
        test_names=_TEST_NAMES,
        hypotheses=validation.HYPOTHESES,
        traffic_lights=validation.traffic_lights,
        exceptions=validation.exceptions,
    )
    return environment.get_template(template).render(**values, version=__version__)


def render(
    sections: Sequence[Section], request: Request, *, title: str, command: str, panel: bool
) -> str:
    series = [_view(section) for section in sections]
    return filled("page.html", request, series=series, title=title, panel=panel, command=command)
