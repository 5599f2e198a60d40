"""The manual builds strictly, and its search, formulas and API reference work in a browser."""

import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import jaxgarch as jg
from jaxgarch.storage.schema import RESULTS

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def build(folder):
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "scripts")}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("zensical")
    folder = tmp_path_factory.mktemp("manual")
    for name in ("docs", "jaxgarch"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "mkdocs.yml", folder)
    built = build(folder)
    assert built.returncode == 0, built.stdout + built.stderr
    return folder / "site"


def test_every_page_is_in_the_menu():
    pages = {x.relative_to(ROOT / "docs").as_posix() for x in ROOT.glob("docs/**/*.md")}
    assert set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text())) == pages


def test_every_public_name_and_result_is_in_the_reference(site):
    text = "".join(page.read_text(encoding="utf-8") for page in site.glob("api/*.html"))
    documented = set(re.findall(r'<h2 id="jaxgarch\.([\w.]+)"', text))
    core = {f"core.{name}" for name in jg.core.__all__ if callable(getattr(jg.core, name))}
    assert (set(jg.__all__) - {"core"}) | core <= documented
    assert {x.kind.__name__ for x in RESULTS} <= {name.rpartition(".")[2] for name in documented}
    assert "lower,\N{NO-BREAK SPACE}upper" in text
    assert "DEFAULT_" not in text
    assert "_either" not in text
    assert "Each comes from a permutation test" in text


def test_formulas_are_typeset_and_search_finds_a_page(site, browser):
    assert [x.name for x in site.rglob("*.html") if "arithmatex" in x.read_text("utf-8")] == []
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page, home = browser.new_page(), f"http://127.0.0.1:{server.server_port}/"
        outside = []
        page.route(lambda url: not url.startswith(home), lambda x: outside.append(x) or x.abort())
        page.goto(f"{home}concepts.html")
        assert page.locator("math[display=block] msub").first.is_visible()
        page.locator(".md-search__button").click()
        page.get_by_placeholder("Search").fill("Kupiec")
        page.locator("a[href*='risk.html#backtests']").first.wait_for()
        assert outside == []
        server.shutdown()
