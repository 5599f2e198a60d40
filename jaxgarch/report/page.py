"""The report as one self-contained HTML page."""

import base64
import io
import math
from importlib.resources import files

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxgarch import __version__
from jaxgarch.diagnostics.diagnose import Diagnostics
from jaxgarch.fitting.fit_result import cautions_of, evaluation_of
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.regions.region import Region
from jaxgarch.labels import label_text
from jaxgarch.report.analysis import LEVEL, Analysis
from jaxgarch.risk.forecast import Forecast

_TEST_NAMES = {
    "ljung_box": "Residuals are uncorrelated (Ljung-Box)",
    "ljung_box_squares": "Their squares are uncorrelated (Ljung-Box)",
    "engle_lm": "No ARCH effect is left (Engle)",
    "jarque_bera": "Residuals are normal (Jarque-Bera)",
    "robust_jarque_bera": "Residuals are normal (robust Jarque-Bera)",
    "arch_lr": "The returns have a constant variance (LR)",
}


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "none"
    return f"{value:.{digits}g}" if math.isfinite(value) else "unbounded"


def _doubts(analysis: Analysis) -> list[str]:
    """Reasons not to trust the usual standard errors here."""
    fit = analysis.fit
    checks = analysis.get("diagnostics", Diagnostics)
    found = []
    if not fit.converged:
        found.append(f"the fit did not converge ({fit.status})")
    if fit.at_bound:
        found.append(f"the estimate is on a bound ({', '.join(fit.at_bound)})")
    if checks is not None and checks.fourth_moment_in_doubt and fit.model.dist.label == "normal":
        found.append(
            f"the residuals are heavy-tailed (tail index about {checks.tail_index:.1f}), so the "
            "fourth moment that those errors need is in doubt"
        )
    if fit.nobs < 500:
        found.append(f"{fit.nobs} returns are few for large-sample theory")
    return found


def _interval_columns(analysis: Analysis) -> list[tuple[str, pd.DataFrame, str]]:
    """Each method's name, its intervals, and its guarantee in plain words, the safest first."""
    fit, refits = analysis.fit, analysis.get("bootstrap", Bootstrap)
    reach = ndtri((1 + LEVEL) / 2) * fit.std_errors()
    usual = pd.DataFrame(
        {"lower": fit.params - reach, "upper": fit.params + reach, "guarantee": "approximate"}
    )
    columns = [
        (
            "Standard errors",
            usual,
            "Approximate, one parameter at a time. Needs a long series, light tails and an "
            "estimate off the bounds.",
        )
    ]
    if refits is not None and refits.converged.sum() >= 19:
        text = (
            "Approximate, one parameter at a time. Allows for skewed estimates but not for very "
            f"heavy tails. {refits.failed} refits failed."
        )
        columns.append(("Bootstrap", refits.intervals(LEVEL), text))
    if (lr_set := analysis.get("LR set", Region)) is not None:
        text = (
            "Holds for all parameters at once and at any length, but only if the innovations "
            f"follow the {fit.model.dist.label} law."
        )
        checks = analysis.get("diagnostics", Diagnostics)
        if (
            fit.model.dist.label == "normal"
            and checks is not None
            and checks.tests.p_value["jarque_bera"] < 0.01
        ):
            text += (
                " They do not here, so this column is too narrow; "
                "run the report with --dist t or --dist skewt."
            )
        columns.append(("Likelihood ratio", lr_set.intervals(), text))
    any_law = (
        "Holds for all parameters at once, at any length and for any noise law, given the mean "
        "and the starting variance."
    )
    for key, name, text in (
        ("score region", "ScoPe", any_law),
        (
            "robust region",
            "Robust ScoPe",
            "ScoPe's guarantee, below, from a statistic that outliers sway less.",
        ),
    ):
        if (region := analysis.get(key, Region)) is not None:
            columns.append((name, region.intervals(), text))
    return columns[::-1]


def render(
    analysis: Analysis,
    *,
    title: str,
    description: str,
    cautions: list[str],
    command: str,
    seed: int,
) -> str:
    fit, results = analysis.fit, analysis.results
    decimal = fit.returns.std() < 0.15

    def size(value: float) -> str:
        return f"{100 * value:.2f}%" if decimal and math.isfinite(value) else _number(value)

    regions = [name for name in ("robust region", "score region", "LR set") if name in results]
    pictures = {
        name: _picture(result.plot())
        for name, result in results.items()
        if isinstance(result, Region | Diagnostics | Forecast)
    }
    estimates = {**fit.params[list(fit.model.free_names)], "persistence": fit.persistence}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=_number, size=size, label=label_text, percent=lambda x: f"{100 * x:g}%"
    )
    template = environment.from_string(
        (files("jaxgarch.report") / "page.html").read_text(encoding="utf-8")
    )
    return template.render(
        fit=fit,
        results=results,
        skipped=analysis.skipped,
        doubts=_doubts(analysis),
        columns=_interval_columns(analysis),
        estimates=estimates,
        errors=fit.std_errors(),
        regions=regions,
        pictures={**pictures, "volatility": _picture(fit.plot())},
        risks=[results[name] for name in ("one-period VaR", "multi-period VaR") if name in results],
        test_names=_TEST_NAMES,
        level=LEVEL,
        title=title,
        description=description,
        cautions=list(dict.fromkeys([*cautions, *cautions_of(fit)])),
        long_run_doubt=long_run_doubt(evaluation_of(fit), fit.at_bound, fit.long_run_variance),
        command=command,
        seed=seed,
        version=__version__,
    )
