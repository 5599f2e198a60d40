"""Running the command, for the tests of the command line and the report."""

import shlex

from click.testing import CliRunner

from jaxgarch.cli.main import main

HOSTILE = "=<b>$x^$</b>"


def call(line, status=0, **options):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result
