"""The command that scores several models: compare."""

from itertools import product
from typing import Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import given, session
from jaxgarch.errors import InputError

_PASSED_ON = ("window", "step", "expanding", "tail", "method", "level", "statistic", "replicates")


@click.command(cls=shared.Command)
@shared.flag(
    "--families",
    "The families to compare. The first is the benchmark.",
    "garch,gjr,egarch,component",
    metavar="LIST",
    callback=shared.choices(shared.FAMILIES),
)
@shared.flag(
    "--dists",
    "Distributions to try with each, as normal,t; by default --dist.",
    metavar="LIST",
    callback=shared.choices(shared.DISTS),
)
@shared.flag("--window", "Returns in each fit; by default half, and 1,000 at most.", type=int)
@shared.refitting
@shared.tail
@shared.flag(
    "--proxy", "A measured variance to score against; by default the square.", metavar="COLUMN"
)
@shared.flag("--level", "The confidence set's coverage.", 0.9)
@shared.flag("--statistic", "The confidence set's test.", "range", choices=["range", "max"])
@shared.flag("--replicates", "Bootstrap resamples.", 4999)
@shared.flag(
    "--block", "Mean block length; by default the square root of the forecast count.", type=int
)
@shared.seeded
@shared.on_series
@shared.with_outputs
def compare(**options: Any) -> None:
    """Score models out of sample, and find the set of the best.

    \b
    Examples:
      jaxgarch compare --example --plot losses.png
      jaxgarch compare prices.csv --families garch,nagarch,figarch --dists normal,t
      jaxgarch compare spy.csv --column ret --families gjr,realized --measure rv --proxy rv
    """
    if given("family") or (given("dist") and options["dists"]):
        raise InputError("List what to compare in --families and --dists, not --family and --dist.")
    with session(options) as run:
        from jaxgarch.studies.description import check_family_options

        families = options["families"] or []
        check_family_options(families, options)
        pairs = product(families, options["dists"] or [options["dist"]])
        models = [run.model(family, dist) for family, dist in pairs]
        returns = run.returns()
        proxy = options["proxy"] and run.column(returns, options["proxy"])
        result = jg.compare(
            returns,
            models,
            proxy=proxy,
            regressors=run.outside(returns, *models).past,
            **{name: options[name] for name in (*_PASSED_ON, "block", "seed")},
            **run.checkpoint,
        )
        run.show(result.to_dict(), result)
        run.write(result, result.plot)
