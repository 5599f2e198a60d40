"""The `jaxgarch` command."""

import atexit
import gc
import os
import sys
from functools import partial

import click

from jaxgarch import __version__
from jaxgarch.cli import (
    assessing,
    comparing,
    doctor,
    fitting,
    forecasting,
    hypotheses,
    inferring,
    portfolio,
    reporting,
)
from jaxgarch.errors import InputError

_MISTAKE, _INTERRUPTED = 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        # Sweeping JAX's and pandas' many lasting objects, as they load and at exit, takes a second.
        ctx.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(_MISTAKE)
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            # Checkpoints are already written, and a normal exit would wait for the running chunks.
            os._exit(_INTERRUPTED)


@click.group(
    "jaxgarch",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jaxgarch")
def main() -> None:
    """Fit GARCH volatility models, and see how far the fit can be trusted.

    FILE holds prices or returns: CSV, TSV, JSON records, Excel, Stata or Parquet, plain or
    compressed, or - for standard input.

    \b
    Examples:
      jaxgarch intervals --example
      jaxgarch risk prices.csv
      jaxgarch report prices.csv
      jaxgarch portfolio stocks.csv --weights weights.csv
      jaxgarch fit --example --dist t
      jaxgarch scope --example --statistic robust --plot region.png
    """


for _command in (
    inferring.intervals,
    assessing.risk,
    reporting.report,
    portfolio.portfolio,
    fitting.fit,
    hypotheses.restriction,
    hypotheses.break_,
    inferring.scope,
    inferring.lr,
    inferring.bootstrap,
    forecasting.forecast,
    fitting.rolling,
    comparing.compare,
    fitting.study,
    doctor.doctor,
):
    main.add_command(_command)
