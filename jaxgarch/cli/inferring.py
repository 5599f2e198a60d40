"""The commands that say how far a fit can be trusted: intervals, scope, lr and bootstrap."""

from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, note, session
from jaxgarch.defaults import DEFAULT_AIMED_M, RESIDUAL_METHODS
from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_POINTS, check_count, check_probability

if TYPE_CHECKING:
    from jaxgarch.series.points import Grid

_grid = shared.flag(
    "--grid",
    "Test this grid, with the rest at the estimate.",
    type=shared.Assignments("NAME=FIRST:LAST:COUNT", 3),
)


def _axes(grid: dict[str, tuple[float, ...]] | None) -> "Grid | None":
    import numpy as np

    if grid is None:
        return None
    return {
        name: np.linspace(
            a, b, check_count("--grid's COUNT", int(n) if n % 1 == 0 else n, 1, MAX_POINTS)
        )
        for name, (a, b, n) in grid.items()
    }


def _finish(run: Session, region: "jg.Region") -> None:
    from jaxgarch.fitting.fit import warn_if_failed
    from jaxgarch.inference.regions.region import fit_behind

    fit = fit_behind(region)
    warn_if_failed(fit)
    run.show({"model": str(fit.model), "params": fit.params, **region.to_dict()}, region, fit)
    run.write(region, region.plot)


@click.command(cls=shared.Command)
@shared.flag("--level", "Each row's coverage, a multiple of 1/m.", 0.95)
@shared.tail
@shared.flag(
    "--method", "How the losses' tail is estimated.", "historical", choices=RESIDUAL_METHODS
)
@shared.flag("--quantities", "Only these rows, as beta1,persistence,var.", metavar="LIST")
@shared.every
@shared.trajectories(DEFAULT_AIMED_M)
@shared.loading
@shared.seeded
@shared.on_series
@shared.with_outputs
def intervals(**options: Any) -> None:
    """Give an interval for each parameter and the risk.

    \b
    Examples:
      jaxgarch intervals --example --plot intervals.png
      jaxgarch intervals prices.csv --family gjr --level 0.9 --quantities persistence,var
    """
    if options["every"] and options["load"]:
        raise InputError("--load holds one fit, so --all cannot apply.")
    with session(options) as run:
        from jaxgarch.inference.aimed.result import interval_lines

        returns = run.panel() if options["every"] else run.returns()
        fit = run.fits(returns) if options["every"] else run.fit(returns)
        outside, future = run.outside(returns, fit.model), None
        try:
            future = outside.ahead(1)
        except InputError as error:
            note(f"Warning: {error}")
        names = options["quantities"] and shared.listed(options["quantities"])
        table = jg.intervals(
            fit,
            quantities=names,
            regressors=future,
            **{x: options[x] for x in ("level", "tail", "method", "m", "seed")},
            **run.checkpoint,
        )
        run.show(
            {"params": fit.params, **table.to_dict()}, "\n".join(interval_lines(table, whole=True))
        )
        run.write(table, table.plot)


@click.command(cls=shared.Command)
@shared.flag("--level", "The coverage, a multiple of 1/m.", 0.9)
@shared.trajectories(100)
@shared.flag(
    "--statistic",
    "score is the paper's statistic, and robust gives a smaller region.",
    "score",
    choices=["score", "robust"],
)
@shared.flag("--scale", "How omega is set in the scan.", "profile", choices=["profile", "target"])
@shared.flag("--hold", "Keep this many first residuals in place.", type=int)
@shared.flag("--presample", "Allow for an unknown presample variance.", choices=["union"])
@shared.flag("--resolution", "About how many points to scan.", 4096)
@_grid
@shared.seeded
@shared.on_series
@shared.with_outputs
def scope(**options: Any) -> None:
    """Find a joint confidence region by permutation (ScoPe).

    ScoPe, the score permutation method, assumes no distribution for the innovations.

    \b
    Examples:
      jaxgarch scope --example --statistic robust --plot region.png
      jaxgarch scope prices.csv --start 2020-01-01 --level 0.95 --json
    """
    with session(options) as run:
        returns, model, past = run.problem()
        given = {
            x: options[x]
            for x in ("level", "m", "statistic", "scale", "hold", "presample", "resolution", "seed")
        }
        region = jg.scope(
            returns, model, regressors=past, grid=_axes(options["grid"]), **given, **run.checkpoint
        )
        _finish(run, region)


@click.command(cls=shared.Command)
@shared.flag(
    "--null",
    "Test this point, naming every parameter, in place of finding the set.",
    type=shared.Assignments("NAME=VALUE"),
)
@shared.flag("--level", "The coverage, a multiple of 1/(replicates + 1).", 0.95)
@shared.flag(
    "--method", "Which test to invert.", "hybrid", choices=["hybrid", "bootstrap", "asymptotic"]
)
@shared.flag("--replicates", "Refits for each candidate.", 19)
@shared.flag("--resolution", "Scales the number of candidates.", 1024)
@_grid
@shared.seeded
@shared.on_series
@shared.with_outputs
def lr(**options: Any) -> None:
    """Find a joint region by Monte Carlo likelihood ratio tests.

    \b
    Examples:
      jaxgarch lr --example --frequency monthly --dist t --plot set.png
      jaxgarch lr prices.csv --null mu=0,omega=4e-6,alpha1=0.06,beta1=0.93
    """
    if options["null"] and (options["plot"] or options["grid"]):
        raise InputError("--null tests one point, so --plot and --grid cannot apply.")
    with session(options) as run:
        returns, model, past = run.problem()
        given = {
            **{name: options[name] for name in ("level", "replicates", "seed")},
            "regressors": past,
            **run.checkpoint,
        }
        if options["null"]:
            test = jg.lr_test(returns, model, options["null"], **given)
            run.show(test.to_dict(), test)
            run.write(test)
            return
        region = jg.lr_region(
            returns,
            model,
            method=options["method"],
            resolution=options["resolution"],
            grid=_axes(options["grid"]),
            **given,
        )
        _finish(run, region)


@click.command(cls=shared.Command)
@shared.flag(
    "--method", "How to resample.", "residual", choices=["residual", "weighted", "parametric"]
)
@shared.flag(
    "--weights",
    "For the weighted method; multinomial by default.",
    choices=["multinomial", "exponential", "gamma"],
)
@shared.flag("--replicates", "The number of refits.", 999)
@shared.flag("--subsample", "Each replicate's length, for heavy tails.", type=int)
@shared.flag("--level", "The intervals' coverage.", 0.95)
@shared.flag(
    "--interval",
    "The kind of interval.",
    "percentile",
    choices=["percentile", "basic", "normal", "studentized"],
)
@shared.seeded
@shared.on_series
@shared.with_outputs
def bootstrap(**options: Any) -> None:
    """Bootstrap the estimates, and print their intervals.

    \b
    Examples:
      jaxgarch bootstrap --example --plot replicates.png
      jaxgarch bootstrap prices.csv --method weighted --interval basic
    """
    with session(options) as run:
        from jaxgarch.inference.bootstrap.result import bootstrap_lines, check_enough

        level = check_probability("level", options["level"])
        kind = options["interval"]
        if kind != "normal":
            check_enough(options["replicates"], (1 - level) / 2)
        fit = run.fit(run.returns())
        result = jg.bootstrap(
            fit,
            **{x: options[x] for x in ("method", "weights", "replicates", "subsample", "seed")},
            **run.checkpoint,
        )
        document = {
            "model": str(fit.model),
            **result.to_dict(),
            "level": level,
            "intervals": result.intervals(level, kind),
        }
        run.show(document, fit.model, "\n".join(bootstrap_lines(result, level, kind)))
        run.write(result, result.plot)
