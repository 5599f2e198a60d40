"""The commands that estimate: fit, rolling and study."""

from typing import Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, note, session
from jaxgarch.errors import InputError


def _selection(run: Session, returns: Any, **more: Any) -> Any:
    lists = {name: run.options[name] for name in ("criterion", "families", "dists")}
    return jg.select(returns, run.model(), **lists, **more)


def _fit_all(run: Session) -> None:
    from jaxgarch.results.panel import whole_text

    options = run.options
    run.refuse_beside_all("news_impact", "plot", "load")
    if options["select"] and options["diagnose"]:
        raise InputError("With --all, each series selects its own model, so give --diagnose apart.")
    further = options["select"] or options["diagnose"]
    fits = run.fits(run.panel(), **({} if further else run.checkpoint))
    if options["select"]:
        result = _selection(run, fits, **run.checkpoint)
        run.show(result.to_dict(), whole_text(result))
        run.write(result)
        return
    checks = [jg.diagnose(fits, seed=options["seed"], **run.checkpoint)] if further else []
    errors, table = fits.std_errors(options["cov"]), fits.to_frame()
    table["persistence"] = fits.persistence
    brief = table.assign(status=table.status.str.split(":").str[0]).to_string(
        float_format="{:.6g}".format
    )
    reasons = [f"{name}: {status}" for name, status in fits.status.items() if ":" in status]
    document = {**fits.to_dict(), "std_errors": errors, "persistence": table.persistence}
    run.show(
        document | ({"diagnostics": checks[0].to_dict()} if checks else {}),
        fits.model,
        brief,
        f"Standard errors ({options['cov']}):\n{errors.to_string(float_format='{:.5g}'.format)}",
        *filter(None, ["\n".join(reasons), *map(whole_text, checks)]),
    )
    run.write(fits, table=table.join(errors.add_suffix("_std_error")))


@click.command(cls=shared.Command)
@shared.every
@shared.flag("--select", "Compare orders up to (2, 2), and report the best.", is_flag=True)
@shared.flag(
    "--families",
    "With --select: families to compare, as garch,gjr.",
    metavar="LIST",
    callback=shared.choices(shared.FAMILIES),
)
@shared.flag(
    "--dists",
    "With --select: distributions to compare, as normal,t.",
    metavar="LIST",
    callback=shared.choices(shared.DISTS),
)
@shared.flag("--criterion", "With --select.", "bic", choices=["bic", "aic"])
@shared.flag("--diagnose", "Add all residual tests; --plot then draws them.", is_flag=True)
@shared.flag("--news-impact", "Add the news impact curve, for --plot too.", is_flag=True)
@shared.flag(
    "--cov",
    "The standard errors.",
    "sandwich",
    choices=["sandwich", "hessian", "opg", "kurtosis", "hac"],
)
@shared.loading
@shared.seeded
@shared.on_series
@shared.with_outputs
def fit(**options: Any) -> None:
    """Fit a model, and print its estimates and residual tests.

    \b
    Examples:
      jaxgarch fit --example
      jaxgarch fit prices.csv --family gjr --dist t --plot volatility.png
      jaxgarch fit prices.csv --select --dists normal,t
      jaxgarch fit currencies.csv --all --csv estimates.csv
    """
    lists = {name: options[name] for name in ("families", "dists")}
    if (any(lists.values()) and not options["select"]) or (options["select"] and options["load"]):
        raise InputError(
            "--families and --dists need --select, which cannot be combined with --load."
        )
    with session(options) as run:
        from jaxgarch.diagnostics.diagnose import usual_lags
        from jaxgarch.fitting.fit_result import error_fields

        if options["every"]:
            _fit_all(run)
            return
        returns, selection, checks = run.returns(), None, None
        if options["select"]:
            selection = _selection(run, returns, regressors=run.outside(returns, run.model()).past)
        result = run.fit(returns) if selection is None else selection.best
        if options["diagnose"]:
            checks = jg.diagnose(
                result, lags=usual_lags(result), seed=options["seed"], **run.checkpoint
            )
        impact = jg.news_impact(result) if options["news_impact"] else None
        extras = {"selection": selection, "diagnostics": checks, "news_impact": impact}
        document = {
            **result.to_dict(),
            **error_fields(result, options["cov"]),
            **{name: x.to_dict() for name, x in extras.items() if x is not None},
        }
        run.show(
            document, *filter(None, [selection, result.summary(options["cov"]), checks, impact])
        )
        run.write(result, (impact or checks or result).plot)


def _roll_all(run: Session, given: dict[str, Any]) -> None:
    import pandas as pd

    from jaxgarch.results.panel import whole_text

    run.refuse_beside_all("plot")
    result = jg.rolling(run.fits(run.panel()), **given, **run.checkpoint)
    names = result.status.index[result.status == "ok"]
    tests = {name: jg.backtest(result[name], seed=given["seed"]) for name in names}
    p_values = pd.DataFrame({name: x.tests.p_value for name, x in tests.items()}).T
    run.show(
        {**result.to_dict(), "backtests": {str(name): x.to_dict() for name, x in tests.items()}},
        whole_text(result),
        f"The backtests' p-values:\n{p_values.to_string(float_format='{:.3f}'.format)}",
    )
    run.write(result)


@click.command(cls=shared.Command)
@shared.every
@shared.flag("--window", "Returns in each fit.", 1000)
@shared.refitting
@shared.flag("--horizon", "Periods that each forecast spans.", 1)
@shared.tail
@shared.seeded
@shared.on_series
@shared.with_outputs
def rolling(**options: Any) -> None:
    """Refit on moving windows, and backtest the value at risk.

    \b
    Examples:
      jaxgarch rolling --example --dist t --plot backtest.png
      jaxgarch rolling prices.csv --window 500 --step 5 --csv forecasts.csv
      jaxgarch rolling stocks.csv --all --step 20
    """
    with session(options) as run:
        names = ("window", "step", "expanding", "tail", "method", "horizon", "seed")
        given = {name: options[name] for name in names}
        if options["every"]:
            _roll_all(run, given)
            return
        returns, model, past = run.problem()
        result = jg.rolling(returns, model, regressors=past, **given, **run.checkpoint)
        tests = jg.backtest(result, seed=options["seed"])
        run.show({**result.to_dict(), "backtest": tests.to_dict()}, tests, result)
        run.write(result, result.plot)


@click.command(cls=shared.Command)
@click.argument("file")
@shared.flag("--table", "Write a paper's table, as .md, .tex or .xlsx.", metavar="FILE")
@shared.flag("--metric", "That table's metrics; by default coverage and rejection.", metavar="LIST")
@shared.computing
@shared.with_outputs
def study(**options: Any) -> None:
    """Run the simulation study that a TOML file describes.

    \b
    Examples:
      jaxgarch study coverage.toml --checkpoint coverage.ckpt --csv coverage.csv
      jaxgarch study coverage.toml --table coverage.tex --plot size.png

    \b
    where coverage.toml holds:
      n = [250, 1000]
      trials = 500
      methods = ["ellipsoid", {name = "scope", statistic = "robust"}]
      model = {mean = "zero"}
      params = {omega = 0.05, alpha1 = 0.1, beta1 = 0.85}
    """
    with session(options) as run:
        from jaxgarch.studies.description import read_description
        from jaxgarch.studies.tables import table_format

        if options["table"]:
            table_format(options["table"])
        table = jg.study(**read_description(options["file"]), **run.checkpoint)
        run.show(
            {"results": table.to_dict("records")},
            table.to_string(index=False, float_format="{:.4g}".format),
        )
        run.write(table, lambda: jg.plot_study(table))
        if options["table"]:
            metrics = options["metric"] and shared.listed(options["metric"])
            jg.study_table(table, metrics, path=options["table"])
            note(f"Wrote {options['table']}")
