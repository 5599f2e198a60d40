"""The commands that estimate: fit, rolling and study."""

from typing import Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, note, session
from jaxgarch.errors import InputError


def _fit_all(run: Session) -> None:
    if clash := [
        name
        for name in ("select", "diagnose", "news-impact", "plot", "load")
        if run.options[name.replace("-", "_")]
    ]:
        raise InputError(f"--{clash[0]} needs one series. Use --column in place of --all.")
    fits = run.fits(run.panel(), **run.checkpoint)
    table = fits.to_frame()
    brief = table.assign(status=table.status.str.split(":").str[0]).to_string(
        float_format="{:.6g}".format
    )
    reasons = [f"{name}: {status}" for name, status in fits.status.items() if ":" in status]
    run.show(fits.to_dict(), *filter(None, [fits.model, brief, "\n".join(reasons)]))
    run.write(fits)


@click.command(cls=shared.Command)
@shared.flag("--all every", "Fit every series in the file, as one batch.", is_flag=True)
@shared.flag("--select", "Compare orders up to (2, 2), and report the best.", is_flag=True)
@shared.flag(
    "--families",
    "With --select: families to compare, as garch,gjr.",
    metavar="LIST",
    callback=shared.choices(shared.FAMILIES),
)
@shared.flag(
    "--dists",
    "With --select: laws to compare, as normal,t.",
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
            past = run.outside(returns, model := run.model()).past
            selection = jg.select(
                returns, model, criterion=options["criterion"], regressors=past, **lists
            )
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


@click.command(cls=shared.Command)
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
    """
    with session(options) as run:
        names = ("window", "step", "expanding", "tail", "method", "horizon", "seed")
        given = {name: options[name] for name in names}
        returns, model, past = run.problem()
        result = jg.rolling(returns, model, regressors=past, **given, **run.checkpoint)
        tests = jg.backtest(result, seed=options["seed"])
        run.show({**result.to_dict(), "backtest": tests.to_dict()}, result, tests)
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
