"""The commands that say how far a fit can be trusted: intervals, scope, lr and bootstrap."""

from typing import TYPE_CHECKING, Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, note, session
from jaxgarch.defaults import DEFAULT_AIMED_M
from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_POINTS, check_count, check_probability

if TYPE_CHECKING:
    from jaxgarch.series.points import Grid

_grid = click.option(
    "--grid",
    type=shared.Assignments("NAME=FIRST:LAST:COUNT", 3),
    help="Test this grid, with the rest at the estimate.",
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
    run.show({"model": str(fit.model), "params": fit.params, **region.to_dict()}, fit, region)
    run.write(region, region.plot)


@click.command(cls=shared.Command)
@click.option(
    "--level", default=0.95, show_default=True, help="Each row's coverage, a multiple of 1/m."
)
@shared.tail
@click.option("--quantities", metavar="LIST", help="Only these rows, as beta1,persistence,var.")
@click.option("--all", "every", is_flag=True, help="Take every numeric column, as one batch.")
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
            **{x: options[x] for x in ("level", "tail", "m", "seed")},
            **run.checkpoint,
        )
        run.show(
            {"params": fit.params, **table.to_dict()}, "\n".join(interval_lines(table, whole=True))
        )
        run.write(table, table.plot)


@click.command(cls=shared.Command)
@click.option("--level", default=0.9, show_default=True, help="The coverage, a multiple of 1/m.")
@shared.trajectories(100)
@click.option(
    "--statistic",
    type=click.Choice(["score", "robust"]),
    default="score",
    show_default=True,
    help="The paper's, or a tighter one.",
)
@click.option(
    "--scale",
    type=click.Choice(["profile", "target"]),
    default="profile",
    show_default=True,
    help="How omega is set in the scan.",
)
@click.option("--hold", type=int, help="Keep this many first residuals in place.")
@click.option(
    "--presample", type=click.Choice(["union"]), help="Take the union over presample variances."
)
@click.option(
    "--resolution", default=4096, show_default=True, help="About how many points to scan."
)
@_grid
@shared.seeded
@shared.on_series
@shared.with_outputs
def scope(**options: Any) -> None:
    """Find the exact ScoPe region, which assumes no noise law.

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
@click.option(
    "--null",
    type=shared.Assignments("NAME=VALUE"),
    help="Test this point, naming every parameter, in place of finding the set.",
)
@click.option(
    "--level",
    default=0.95,
    show_default=True,
    help="The coverage, a multiple of 1/(replicates + 1).",
)
@click.option(
    "--method",
    type=click.Choice(["hybrid", "bootstrap", "asymptotic"]),
    default="hybrid",
    show_default=True,
    help="Which test to invert.",
)
@click.option("--replicates", default=19, show_default=True, help="Refits for each candidate.")
@click.option(
    "--resolution", default=1024, show_default=True, help="Scales the number of candidates."
)
@_grid
@shared.seeded
@shared.on_series
@shared.with_outputs
def lr(**options: Any) -> None:
    """Find Luger's likelihood ratio set, or test one point.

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
@click.option(
    "--method",
    type=click.Choice(["residual", "weighted", "parametric"]),
    default="residual",
    show_default=True,
    help="How to resample.",
)
@click.option(
    "--weights",
    type=click.Choice(["multinomial", "exponential", "gamma"]),
    help="For the weighted method; multinomial by default.",
)
@click.option("--replicates", default=999, show_default=True, help="The number of refits.")
@click.option("--subsample", type=int, help="Each replicate's length, for heavy tails.")
@click.option("--level", default=0.95, show_default=True, help="The intervals' coverage.")
@click.option(
    "--interval",
    type=click.Choice(["percentile", "basic", "normal", "studentized"]),
    default="percentile",
    show_default=True,
    help="The kind of interval.",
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
