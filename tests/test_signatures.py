"""What `help` and a type checker show of the public calls."""

import ast
import inspect
import typing
from collections import Counter
from pathlib import Path

import pytest

import jaxgarch as jg

PUBLIC = [getattr(module, name) for module in (jg, jg.core) for name in module.__all__]
FUNCTIONS = [x for x in PUBLIC if inspect.isfunction(x)]
CLASSES = [x for x in PUBLIC if inspect.isclass(x) and not issubclass(x, Exception)]


def test_no_type_alias_is_spelt_out():
    methods = [x for kind in CLASSES for name, x in vars(kind).items() if name[0] != "_"]
    shown = {
        (function.__name__, item.name): inspect.formatannotation(item.annotation)
        for function in (*FUNCTIONS, jg.Model, *filter(inspect.isfunction, methods))
        for item in inspect.signature(function).parameters.values()
    }
    assert {place: text for place, text in shown.items() if len(text) > 100} == {}


@pytest.mark.parametrize(
    "function", [x for x in FUNCTIONS if typing.get_overloads(x)], ids=lambda x: x.__name__
)
def test_the_overloads_have_the_functions_arguments(function):
    forms = [inspect.signature(x).parameters for x in typing.get_overloads(function)]
    assert {name for form in forms for name in form} == set(inspect.signature(function).parameters)


def test_the_portfolio_calls_show_their_weights():
    for function in (jg.value_at_risk, jg.rolling, jg.intervals, jg.simulate_ahead, jg.compare):
        assert "weights" in inspect.signature(function).parameters


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(jg.__file__).parent.rglob("*.py"))
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
