"""The tests that `scripts/test` runs by default call everything that is public."""

import ast
import re
from pathlib import Path

import jaxgarch as jg
from jaxgarch.cli.main import main


def quick_source():
    """The tests' code, less the files and functions that are marked slow."""
    texts = (path.read_text() for path in Path(__file__).parent.rglob("*.py"))
    files = (ast.parse(x) for x in texts if not re.search(r"(?m)^pytestmark = .*slow", x))
    return "\n".join(
        ast.unparse(node)
        for file in files
        for node in file.body
        if "pytest.mark.slow" not in map(ast.unparse, getattr(node, "decorator_list", ()))
    )


def test_every_public_function_and_command_has_a_quick_test():
    source = quick_source()
    calls = [rf"jg\.{x}\b" for x in jg.__all__ if x.islower()]
    calls += [rf"core\.{x}\b" for x in jg.core.__all__ if x.islower()]
    calls += [rf"(?:call|command)\(f?['\"]{x}\b|['\"]{x} -" for x in main.commands]
    assert [x for x in calls if not re.search(x, source)] == []
