"""The page in Chromium, on a phone, on a desk and on paper. JAXGARCH_SCREENSHOTS keeps pictures."""

import contextlib
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call
from dcc_reference import PANEL

LONG_NAME = "<img src=x onerror=alert(1)>" + "W" * 90
PAGES = {
    "example": "--example",
    "methods": "prices.csv --mean zero --methods --no-lr --horizon 1",
    "panel": "panel.csv --all --m 20",
}
SPILLING = """() => [...document.querySelectorAll("body *")].filter(element => {
    const box = element.getBoundingClientRect();
    const cut = element.clientWidth && element.scrollWidth > element.clientWidth + 1;
    return box.width && (cut || box.left < 0 || box.right > innerWidth);
}).map(element => element.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def folder(b, tmp_path_factory):
    found = tmp_path_factory.mktemp("pages")
    prices = pd.Series(np.exp(np.cumsum(b[:601]) / 100), pd.bdate_range("2020", periods=601))
    with contextlib.chdir(found):
        prices.rename("Close").to_csv("prices.csv")
        pd.DataFrame({LONG_NAME: prices, "flat": 1.0, "new": prices[-60:]}).to_csv("panel.csv")
        for name, options in PAGES.items():
            call(f"report {options} -o {name}.html")
        PANEL.rename(columns={"bank": LONG_NAME}).to_csv("assets.csv")
        pd.Series({LONG_NAME: 125e6, "bond": -80e6, "miner": 4e6}).to_csv("book.csv")
        held = "--positions book.csv"
        call(f"risk assets.csv {held} --end 2023-06 --save book.jg --no-backtest")
        asked = "--stress miner=-20% --trades bond=50000000"
        call(f"risk assets.csv {held} --load book.jg {asked} -o book.html")
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (1280, "screen"), (680, "print")])
@pytest.mark.parametrize("name", [*PAGES, "book"])
def test_it_fits_the_width_and_needs_nothing_else(browser, folder, name, width, media):
    page, address, events = browser.new_page(), (folder / f"{name}.html").as_uri(), []
    page.set_viewport_size({"width": width, "height": 900})
    page.emulate_media(media=media)
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(str(event)))
    page.on("request", lambda x: x.url.startswith("data:") or events.append(x.url))
    page.goto(address)
    if kept := os.environ.get("JAXGARCH_SCREENSHOTS"):
        page.screenshot(path=Path(kept) / f"{name}-{width}.png", full_page=True)
    assert events == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(SPILLING) == []
    scales = page.evaluate("[...document.images].map(x => x.width / x.naturalWidth)")
    assert scales
    assert all(0.3 < scale < 1.3 for scale in scales)
    text = page.inner_text("body")
    assert (LONG_NAME in text, "Robust ScoPe" in text) == (
        name in ("panel", "book"),
        name == "methods",
    )
    assert not re.search(r"--[a-z]|\b(law|aimed|noise)\b", text)
    page.close()
