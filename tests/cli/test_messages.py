"""Whatever the command says names its own flags, and never Python's arguments or functions."""

import re

import pandas as pd
import pytest
from commands import call

import jaxgarch as jg
from jaxgarch.cli.main import main

pytestmark = pytest.mark.usefixtures("prices")

PARAMETERS = "mu|omega|alpha1|beta1"
PYTHON = re.compile(rf"jg\.|np\.|read_panel|hold_back|\b(?!(?:{PARAMETERS})=)[a-z_]+=")
MISTAKES = {
    "fit --arch 30": "--arch is 30",
    "fit --arch 0": "--garch 0",
    "fit --family igarch --garch 0": "--garch >= 1",
    "fit --family egarch --init omega": "--init omega",
    "fit --hold-back 999": "--hold-back 999",
    "fit --fixed z=1": "--fixed names",
    "fit --fixed beta1=2": "--no-stationary",
    "fit --bounds beta1=1:0": "--fixed",
    "fit --max-persistence 0.9 --no-stationary": "--max-persistence",
    "fit --separator ;": "--separator",
    "fit --encoding nonsense": "--encoding",
    "fit --start soon": "--start",
    "fit --threads 0": "--threads",
    "fit --device cpu:99": "--device cpu",
    "fit --dist t --cov kurtosis": "--cov sandwich",
    "fit --select --dists t,zz": "--dists",
    "fit --load absent.jg": "--save",
    "fit --truncation 50": "--truncation applies to the family figarch",
    "fit --family figarch --truncation 1": "--truncation must be at least 2",
    "fit --family component --arch 2": "--arch and --garch do not apply",
    "fit --family harch --lags 1,x": "as 1,5,22",
    "fit --family harch --lags 5,5": "--lags must list",
    "fit --family harch --lags 1,700": "a lag of 700",
    "fit --family realized": "--measure",
    "fit --har 1,5 --ar 1": "--ar-lags",
    "fit --ar-lags 1,99": "--ar-lags is 99",
    "fit --family egarch --variance-targeting": "--variance-targeting needs",
    "compare --families garch": "--families or --dists",
    "compare --family gjr": "--families",
    "compare --window 595": "--window is 595",
    "intervals --level 95": "Write 95% as 0.95",
    "intervals --level 0.999": "--m 1000",
    "intervals --quantities zz": "--quantities",
    "intervals --arch 10 --garch 10": "jaxgarch bootstrap",
    "scope --hold 9999": "--hold",
    "scope --grid beta1=-2:3:3": "--grid",
    "scope --scale target --family gjr": "--scale profile",
    "lr --null mu=0": "--null lacks",
    "lr --grid beta1=2:3:3": "--grid",
    "lr --replicates 10": "--replicates 19",
    "bootstrap --weights gamma": "--method weighted",
    "forecast --paths 50": "--paths",
    "forecast --uncertainty intervals --level 0.999": "--level 0.995",
    "rolling --window 9999": "--window",
    "report --level 0.999": "--m 1000",
    "report --units percent": "--units",
    "report --periods-per-year nan": "--periods-per-year",
}
NOTES = {
    "fit --kind returns": "--kind prices",
    "intervals --m 20 --quantities var --tail 0.99": "--tail 0.01",
    "intervals --m 20 --quantities var --tail 0.001 --checkpoint in-a-thread.ckpt": "larger --tail",
    "forecast --dist laplace --horizon 1": "--method historical",
}


# These get as far as compiling another model.
SLOW = re.compile("--dist (t|laplace) |--paths 50|--arch 10|--scale target")
CASES = [
    pytest.param(line, remedy, marks=[pytest.mark.slow] if SLOW.search(line) else [])
    for line, remedy in (MISTAKES | NOTES).items()
]


@pytest.mark.parametrize(("line", "remedy"), CASES)
def test_a_message_names_flags_that_the_command_has(line, remedy):
    text = " ".join(call(f"{line} prices.csv", 2 if line in MISTAKES else 0).output.split())
    assert remedy in text
    assert not PYTHON.search(text)
    params = main.commands[line.split()[0]].params
    flags = {flag for param in params for flag in (*param.opts, *param.secondary_opts)}
    assert set(re.findall(r"--[a-z-]+", text)) <= flags | {"--help"}


def test_python_callers_still_get_pythons_names_afterwards(b_fit):
    call("intervals prices.csv --level 0.999", 2)
    with pytest.raises(jg.InputError, match="level=0.995, or use m=1000"):
        jg.intervals(b_fit, level=0.999)


def test_a_command_without_all_points_to_one_that_has_it(prices):
    pd.DataFrame({"a": prices, "b": prices**2}).to_csv("two.csv")
    assert "jaxgarch fit --all" in call("scope two.csv", 2).stderr
