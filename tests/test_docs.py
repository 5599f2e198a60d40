"""The docs' examples, the notebooks and the reproductions' quick modes all run."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
from click.testing import CliRunner
from nbclient import NotebookClient

from docs import make_api
from jaxgarch.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```(python|console|toml)\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, str(page), "exec", dont_inherit=True), names)
            continue
        Path("study.toml").write_text(text)
        for line in text.splitlines() if language == "console" else ["jaxgarch study study.toml"]:
            result = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0, result.output
    assert "could not be printed" not in capsys.readouterr().out


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_architecture_page_names_every_layer_and_only_real_files():
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", (ROOT / "docs" / "architecture.md").read_text())
    package = ROOT / "jaxgarch"
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= set(named)
    assert [x for x in named if not (ROOT / x).exists() and not any(package.rglob(x))] == []


def test_the_api_reference_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), (
        "Run: python -m docs.make_api"
    )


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


def test_the_benchmark_of_hard_fits_runs_quickly(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["hard_fits", "--quick"])
    runpy.run_path(str(ROOT / "benchmarks" / "hard_fits.py"), run_name="__main__")
    assert "| **All** | 12 | 100.00% |" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["csaji", "luger", "varga", "slides"])
def test_reproductions_run_quickly(name, data_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    printed = re.findall(r"^## (.*)", capsys.readouterr().out, re.MULTILINE)
    assert sorted(printed) == sorted(
        re.findall(rf"<!-- ({name}-.*) -->", (ROOT / "docs" / "reproductions.md").read_text())
    )


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("coverage", [], "long_run_volatility"),
        ("bands", ["--only", "labels"], "labelled exact"),
        ("seeds", [], "The example"),
    ],
)
def test_the_coverage_benchmarks_run_quickly(name, options, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", *options])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
