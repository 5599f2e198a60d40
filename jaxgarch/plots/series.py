"""Figures of series: volatility, forecasts, residuals, bootstraps and backtests."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgarch.diagnostics.diagnose import Diagnostics
from jaxgarch.engine.context import running
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.fitting.residual_tests import autocorrelations
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.plots.style import BLUE, GREY, INK, ORANGE, RED, axes_or_new, canvas, literal
from jaxgarch.results.result import label_text
from jaxgarch.risk.forecast import Forecast

_HEADROOM = 1.25
_MOST_DOTS = 5000


def _time(index: pd.Index) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(len(index))


def _named(fit: Fit, title: str) -> str:
    return literal(title if fit._sample.name is None else f"{fit._sample.name}: {title}")


def volatility(fit: Fit, ax: Any) -> Any:
    ax, time = axes_or_new(ax), _time(fit.returns.index)
    mean = fit._sample.values - fit._paths[0]
    ax.plot(time, fit.returns, color=GREY, lw=0.5, label="return")
    ax.plot(time, mean + 2 * fit.volatility, color=BLUE, lw=1, label="mean ± 2 volatilities")
    ax.plot(time, mean - 2 * fit.volatility, color=BLUE, lw=1)
    ax.set(title=_named(fit, str(fit.model)), ylabel="return")
    ax.legend(frameon=False, ncols=2, loc="best")
    return ax.figure


def forecast(result: Forecast, ax: Any) -> Any:
    ax, fit, steps = axes_or_new(ax), result.fit, result.variance.index
    past = fit.volatility.to_numpy()[-max(60, 4 * len(steps)) :]
    ax.plot(np.arange(1 - len(past), 1), past, color=INK, lw=1, label="fitted")
    # A very wide band would flatten the rest, so it is cut off and the legend gives its top.
    ceiling = 4 * max(past.max(), result.volatility.iloc[0])
    if result.lower is not None and result.upper is not None:
        label = f"{100 * (result.level or 0):g}% band ({result.guarantee})"
        if (top := result.upper.max()) > _HEADROOM * ceiling:
            label += f", off the chart up to {top:.3g}"
        ax.fill_between(
            steps, result.lower, result.upper, color=BLUE, alpha=0.22, lw=1, label=label
        )
    ax.plot(
        steps,
        result.volatility,
        color=BLUE,
        marker="." if len(steps) < 15 else None,
        label="forecast",
    )
    if np.isfinite(fit.long_run_variance) and "persistence" not in fit.at_bound:
        ax.axhline(fit.long_run_variance**0.5, color=ORANGE, lw=1, ls="--", label="long-run level")
    ax.set(
        title=_named(fit, "volatility forecast"),
        ylabel="volatility",
        xlabel=literal(f"periods after {label_text(result.origin)}"),
    )
    ax.set_ylim(0, _HEADROOM * min(ax.get_ylim()[1], ceiling))
    ax.legend(frameon=False, ncols=2, loc="upper left")
    return ax.figure


def diagnostics(result: Diagnostics) -> Any:
    fit = result.fit
    (figure, ((series, histogram), (quantiles, correlations))) = canvas(2, 2, (8, 6))
    z, law = fit._counted_residuals, fit.model.dist
    picks = np.unique(np.linspace(0, len(z) - 1, _MOST_DOTS).astype(int))
    grid = np.linspace(z.min(), z.max(), 300)
    with running():
        curves = jax.jit(lambda x, u: (law.log_density(x, fit._p), law.quantile(u, fit._p)))
        log_density, expected = map(np.asarray, curves(grid, (picks + 0.5) / len(z)))
    series.plot(_time(fit.residuals.index), fit.residuals, color=GREY, lw=0.5)
    series.set(title="Standardised residuals")
    series.tick_params(axis="x", labelrotation=30)
    histogram.hist(z, bins=int(np.clip(len(z) ** 0.5 * 1.5, 10, 80)), density=True, color=GREY)
    histogram.plot(grid, np.exp(log_density), color=BLUE)
    histogram.set(title=literal(f"Histogram and the {law.label} density"))
    quantiles.plot(expected, np.sort(z)[picks], ".", color=INK, ms=3)
    quantiles.axline((0, 0), slope=1, color=BLUE, lw=1)
    quantiles.set(title="QQ plot", xlabel=literal(f"{law.label} quantile"), ylabel="residual")
    lags = np.arange(1, min(len(z) // 2, 2 * result.lags) + 1)
    correlations.axhspan(*np.array([-1.96, 1.96]) / len(z) ** 0.5, color=GREY, alpha=0.3, lw=0)
    correlations.bar(lags - 0.2, autocorrelations(z, len(lags)), 0.4, color=BLUE, label="residuals")
    correlations.bar(
        lags + 0.2, autocorrelations(z * z, len(lags)), 0.4, color=ORANGE, label="squares"
    )
    correlations.set(title="Autocorrelations", xlabel="lag")
    correlations.locator_params(axis="x", integer=True)
    correlations.margins(y=0.3)
    correlations.legend(frameon=False, ncols=2)
    return figure


def bootstrap(result: Bootstrap) -> Any:
    draws = result.estimate + pd.DataFrame(result._deviations(), columns=result.estimate.index)
    names = [name for name in draws if draws[name].std() > 0] or list(draws)
    figure, axes = canvas(len(names), len(names), (2 + 1.6 * len(names),) * 2)
    for (i, j), ax in np.ndenumerate(axes):
        x, y = names[j], names[i]
        ax.set_visible(j <= i)
        if i == j:
            ax.hist(draws[x], bins=30, color=GREY)
            ax.axvline(result.estimate[x], color=RED)
            ax.set_yticks([])
        elif j < i:
            ax.plot(draws[x][:_MOST_DOTS], draws[y][:_MOST_DOTS], ".", color=BLUE, ms=2, alpha=0.4)
            ax.plot(result.estimate[x], result.estimate[y], "+", color=RED, ms=10, mew=2)
        ax.set(xlabel=literal(x) * (i == len(names) - 1), ylabel=literal(y) * (j == 0 < i))
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(scilimits=(-2, 4))
        ax.tick_params(labelsize=8)
    figure.suptitle(f"{result.method.capitalize()}; the estimate in red")
    return figure


def violations(returns: pd.Series, var: pd.Series, tail: float, ax: Any) -> Any:
    ax = axes_or_new(ax)
    time = _time(returns.index)
    hits = (returns < -var).to_numpy()
    ax.plot(time, returns, color=GREY, lw=0.5, label="return")
    ax.plot(time, -var, color=BLUE, lw=1, label=f"minus the {100 * tail:g}% VaR")
    ax.plot(time[hits], returns[hits], "o", color=RED, ms=4, label="violation")
    ax.set(title=f"{hits.sum()} violations, {tail * len(hits):.1f} expected", ylabel="return")
    ax.legend(frameon=False, ncols=3, loc="best")
    return ax.figure
