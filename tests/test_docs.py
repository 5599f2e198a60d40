"""The docs' examples, the notebooks and the reproductions' quick modes all run."""

import doctest
import os
import re
import runpy
import shutil
import sys
from functools import partial
from pathlib import Path

import jax
import nbformat
import pandas as pd
import pytest
from commands import call
from nbclient import NotebookClient
from reference import exhaustive, run_python

import jaxgarch as jg
from benchmarks import common, summaries
from jaxgarch import limits
from jaxgarch.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FUNCTIONS = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", jg), ("core.", jg.core))
    for name in module.__all__
    if name.islower() and name != "core"
}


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


def assert_stored_columns(printed):
    """Each table that a benchmark printed has no column that its stored file lacks."""
    for name, heading in re.findall(r"(?m)^## (.*\.csv)\n\| (.*) \|$", printed):
        stored = pd.read_csv(summaries.TABLES / name).columns
        assert set(heading.split(" | ")) <= set(stored), name


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys, request):
    # An example may turn float64 on for its whole process.
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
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
    blocks = examples(ROOT / "docs" / "start" / "jax.md")
    sharded = next(k for k, (_, code) in enumerate(blocks) if "make_mesh" in code)
    spread = f"{blocks[0][1]}{blocks[sharded][1]}assert len(beta.sharding.device_set) == 4"
    as_a_user = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": ""}
    assert_shown(blocks[sharded + 1][1], run_python(spread, env=as_a_user))


def test_every_public_function_has_an_example():
    assert [name for name, x in FUNCTIONS.items() if ">>> " not in x.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {}, name, None, 0)
    assert any(f"jg.{name}(" in line.source for line in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (path := page.parent / target).exists(), f"{page.name} links to {target}"
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
            assert anchor in [x.lower().replace(" ", "-") for x in headings], (page.name, anchor)


def test_the_source_names_only_real_pages():
    source = "".join(x.read_text() for x in ROOT.glob("jaxgarch/**/*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.\w+", source))
    assert named and [x for x in named if not (ROOT / x).exists()] == []


@pytest.mark.parametrize("page", summaries.SUMMARIES)
def test_the_short_tables_are_those_of_the_stored_ones(page):
    assert (ROOT / "docs" / page).read_text(encoding="utf-8") == summaries.up_to_date(page)


def test_each_stored_table_is_listed_under_the_script_that_writes_it():
    sections = re.split(r"(?m)^## ", (ROOT / "docs" / "evidence" / "tables.md").read_text())[1:]
    listed = {(x.split()[0], name) for x in sections for name in re.findall(r"/([\w-]+)\.csv", x)}
    written = {
        (script.stem, name)
        for script in ROOT.glob("benchmarks/*.py")
        for name in re.findall(r'run\.table\(\s*"([\w-]+)"', script.read_text())
    }
    assert listed == written
    assert {name for _, name in listed} == {x.stem for x in summaries.TABLES.iterdir()}


def test_a_partial_benchmark_replaces_its_own_rows_and_keeps_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmark"])
    monkeypatch.setattr(common, "TABLES", tmp_path)
    monkeypatch.setattr(common, "refresh", lambda: None)
    run = common.Run("")
    run.table("times", {"Work": ["b", "a"], "Seconds": [1, 2]}, key=["Work"])
    run.table("times", {"Work": ["c", "b"], "Seconds": [3, 4]}, key=["Work"])
    assert (tmp_path / "times.csv").read_text().split() == ["Work,Seconds", "b,4", "a,2", "c,3"]


def test_the_architecture_page_names_every_layer_and_only_real_files():
    named = re.findall(r"`([\w/]+(?:/|\.pyi?))`", (ROOT / "docs" / "architecture.md").read_text())
    package = ROOT / "jaxgarch"
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= set(named)
    assert [x for x in named if not (ROOT / x).exists() and not any(package.rglob(x))] == []


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+) \|$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    real = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(stated) == sorted(real)


def test_the_pages_name_only_real_functions():
    named = {x for page in PAGES for x in re.findall(r"\bjg\.(\w+)", page.read_text())}
    assert named <= set(jg.__all__)


def test_the_pages_name_only_real_flags():
    params = (param for command in main.commands.values() for param in command.params)
    real = {flag for param in params for flag in (*param.opts, *param.secondary_opts)}
    of_other_programs = {"architecture.md": {"--slow"}, "gpu.md": {"--xla"}}
    of_other_programs |= {"tables.md": {"--only", "--quick"}, "csaji.md": {"--data"}}
    for page in PAGES:
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", page.read_text()))
        assert named <= real | {"--help"} | of_other_programs.get(page.name, set()), page.name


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
    assert "| All | 12 | 100.00% |" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", [*map(exhaustive, ("csaji", "luger", "varga", "slides"))])
def test_reproductions_run_quickly(name, data_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    page = (ROOT / "docs" / "reproductions" / f"{name}.md").read_text()
    printed = re.findall(r"(?m)^## ([\w-]+)$", output)
    assert sorted(printed) == sorted(re.findall(rf"<!-- ({name}-.*) -->", page))
    assert_stored_columns(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("coverage", [], "long_run_volatility"),
        ("bands", ["--only", "labels"], "labelled exact"),
        ("seeds", [], "The example"),
        exhaustive("richer_families", [], "Missed by 0.1"),
        ("luger_simplex", [], "The paper"),
        ("gpu", [], "The rule takes"),
        exhaustive(
            "assessment", ["--only", "wrong_model", "rejections", "real_returns"], "2008 alone"
        ),
        ("portfolios", ["--only", "constancy"], "GJR margins"),
        exhaustive("books", [], "what_if"),
        exhaustive("portfolios", ["--only", "likelihoods"], "Whole matrix"),
        exhaustive("real_speed", [], "Largest loss"),
    ],
)
def test_the_coverage_benchmarks_run_quickly(name, options, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", *options])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert expected in output
    assert_stored_columns(output)
