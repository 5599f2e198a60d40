"""The commands that test a hypothesis: restriction and break."""

from typing import Any

import click

import jaxgarch as jg
from jaxgarch.cli import options as shared
from jaxgarch.cli.session import Session, session
from jaxgarch.defaults import TEST_METHODS
from jaxgarch.errors import InputError


def _nested_model(run: Session, text: str) -> "jg.Model":
    """The command's model, with the options in `text` changed."""
    context, changes = click.get_current_context(), {}
    options = {str(x.name): x for x in context.command.params if x.name in shared.modelling.names}
    for item in shared.listed(text):
        name, equals, value = item.partition("=")
        if not equals or (name := name.strip().replace("-", "_")) not in options:
            raise InputError(
                f"--nested takes the model's options, as in family=garch,dist=normal; not {item!r}."
            )
        changes[name] = options[name].type_cast_value(context, value.strip())
    own = Session({**run.options, **changes})
    return own.model(own.options["family"])


@click.command(cls=shared.Command)
@shared.flag(
    "--null", "Values of parameters or of persistence.", type=shared.Assignments("NAME=VALUE")
)
@shared.flag("--nested", "In place of --null: a smaller model, as family=garch.", metavar="LIST")
@shared.flag("--method", "Where the p-value comes from.", "bootstrap", choices=TEST_METHODS)
@shared.flag("--replicates", "Simulated series or permutations.", 999)
@shared.seeded
@shared.on_series
@shared.resuming
@shared.writing
def restriction(**options: Any) -> None:
    """Test a hypothesis, such as no leverage.

    \b
    Examples:
      jaxgarch restriction --example --family gjr --null gamma1=0
      jaxgarch restriction prices.csv --null persistence=1
      jaxgarch restriction prices.csv --dist skewt --nested dist=t
    """
    if (options["null"] is None) == (options["nested"] is None):
        raise InputError("Give the hypothesis with one of --null and --nested, as --null gamma1=0.")
    with session(options) as run:
        null = options["null"] or _nested_model(run, options["nested"])
        given = {name: options[name] for name in ("method", "replicates", "seed")}
        test = jg.restriction_test(run.fit(run.returns()), null, **given, **run.checkpoint)
        run.show(test.to_dict(), test)
        run.write(test)


@click.command("break", cls=shared.Command)
@shared.flag(
    "--at", "The first date after the break; by default it is searched for.", metavar="DATE"
)
@shared.flag("--replicates", "Resampled series.", 199)
@shared.seeded
@shared.on_series
@shared.resuming
@shared.writing
def break_(**options: Any) -> None:
    """Test whether the parameters change at some date.

    \b
    Examples:
      jaxgarch break --example
      jaxgarch break prices.csv --dist t --at 2020-03-01
    """
    with session(options) as run:
        given = {name: options[name] for name in ("at", "replicates", "seed")}
        test = jg.break_test(run.fit(run.returns()), **given, **run.checkpoint)
        run.show(test.to_dict(), test)
        run.write(test)
