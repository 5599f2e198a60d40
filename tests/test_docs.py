"""The docs' examples, the notebooks and the reproductions' quick modes all run."""

import os
import re
import runpy
import shutil
import sys
from itertools import takewhile
from pathlib import Path

import nbformat
import pytest
from commands import call
from nbclient import NotebookClient
from reference import exhaustive, run_python

from jaxgarch import limits
from jaxgarch.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"```(python|console|toml|text)\n(.*?)```", page.read_text(), re.DOTALL)


def assert_shown(expected, printed):
    """The output that a page quotes was printed, up to the last digit of a decimal."""
    pieces = re.split(r"(\d+\.\d+)", expected)
    found = re.search(r"(\d+\.\d+)".join(map(re.escape, pieces[::2])), printed)
    assert found, printed
    assert list(map(float, found.groups())) == pytest.approx(
        list(map(float, pieces[1::2])), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "jaxgarch" / "data" / "wti.csv", "prices.csv")
    names, printed = {"__name__": __name__}, ""
    for language, text in examples(page):
        if language == "text":
            assert_shown(text, printed)
        elif language == "python":
            exec(compile(text, str(page), "exec", dont_inherit=True), names)
            printed = capsys.readouterr().out
        else:
            Path("study.toml").write_text(text)
            lines = text.splitlines() if language == "console" else ["jaxgarch study study.toml"]
            printed = "".join(call(line.removeprefix("jaxgarch ")).stdout for line in lines)
        assert "could not be printed" not in printed


@pytest.mark.slow
def test_the_sharded_study_gives_the_same_answer_on_four_devices():
    *_, (_, code), (_, shown) = takewhile(
        lambda block: "class Nonlinear" not in block[1], examples(ROOT / "docs" / "jax.md")
    )
    spread = f"{code}assert len(beta.sharding.device_set) == 4"
    as_a_user = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": ""}
    assert_shown(shown, run_python(spread, env=as_a_user))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_architecture_page_names_every_layer_and_only_real_files():
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", (ROOT / "docs" / "architecture.md").read_text())
    package = ROOT / "jaxgarch"
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= set(named)
    assert [x for x in named if not (ROOT / x).exists() and not any(package.rglob(x))] == []


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+) \|$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    real = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(stated) == sorted(real)


def test_the_pages_name_only_real_flags():
    params = (param for command in main.commands.values() for param in command.params)
    real = {flag for param in params for flag in (*param.opts, *param.secondary_opts)}
    for name in (
        "index",
        "assessing",
        "books",
        "report",
        "command-line",
        "files",
        "notes",
        "risk",
        "portfolios",
        "upgrading",
    ):
        named = re.findall(r"(?<![\w-])--[a-z][a-z-]*", (ROOT / "docs" / f"{name}.md").read_text())
        assert set(named) <= real | {"--help"}, name


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.slow
def test_the_benchmark_of_hard_fits_runs_quickly(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["hard_fits", "--quick", "--only", "classical"])
    runpy.run_path(str(ROOT / "benchmarks" / "hard_fits.py"), run_name="__main__")
    assert "| **All** | 12 | 100.00% |" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["luger_simplex", *map(exhaustive, ("csaji", "luger", "varga", "slides"))]
)
def test_reproductions_run_quickly(name, data_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    printed = re.findall(r"^## (.*)", capsys.readouterr().out, re.MULTILINE)
    page = ROOT / "docs" / "reproductions" / f"{name.partition('_')[0]}.md"
    assert sorted(printed) == sorted(re.findall(rf"<!-- ({name}-.*) -->", page.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("coverage", [], "long_run_volatility"),
        ("bands", ["--only", "labels"], "labelled exact"),
        ("seeds", [], "The example"),
        exhaustive("richer_families", [], "Missed by 0.1"),
        ("gpu", [], "The rule takes"),
        exhaustive(
            "assessment", ["--only", "wrong_model", "rejections", "real_returns"], "2008 alone"
        ),
        ("portfolios", ["--only", "constancy"], "GJR margins"),
        exhaustive("books", [], "Over the first"),
        exhaustive("portfolios", ["--only", "likelihoods"], "Whole matrix"),
        exhaustive("real_speed", [], "Largest loss"),
    ],
)
def test_the_coverage_benchmarks_run_quickly(name, options, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", *options])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
