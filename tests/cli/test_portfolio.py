import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import HOSTILE, call
from dcc_reference import PANEL, WEIGHTS, fitted

import jaxgarch as jg
from jaxgarch.io.weights import read_weights

QUICK = "--replicates 0 --no-backtest --horizon 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start = pd.DataFrame(0.0, [pd.Timestamp("2018-12-31")], PANEL.columns)
    prices = 100 * np.exp(pd.concat([start, PANEL]).cumsum()).rename_axis("Date")
    prices.to_csv("prices.csv")
    pd.Series(WEIGHTS).to_csv("weights.csv")
    return prices


def test_the_command_gives_the_librarys_answers():
    line = "portfolio prices.csv --weights weights.csv --replicates 39 --horizon 1 --json"
    document = json.loads(call(f"{line} --csv parts.csv --save fit.jg --plot pairs.png").stdout)
    table = jg.intervals(fitted(), weights=WEIGHTS, replicates=39).to_frame()
    assert document["params"] == pytest.approx(fitted().params.to_dict(), rel=1e-5)
    risk = document["value_at_risk"]
    assert [risk["var"], *risk["var_interval"]] == pytest.approx(
        table.loc["var"][:3].tolist(), rel=1e-4
    )
    assert document["backtest"]["periods"] == 750
    assert document["constant_correlation"]["p_value"] == 0.001
    parts = pd.read_csv("parts.csv", index_col="asset")
    assert parts.weight.to_dict() == WEIGHTS
    assert parts["var"].sum() == pytest.approx(risk["var"])
    assert jg.load("fit.jg").params.to_dict() == document["params"]
    assert Path("pairs.png").read_bytes().startswith(b"\x89PNG")
    assert "Was this value at risk right in the past?" in Path(document["page"]).read_text("utf-8")


@pytest.mark.slow
def test_the_page_keeps_names_as_text_and_fits_a_phone(files, browser):
    files.iloc[[50, 51], 1] = np.nan
    files.rename(columns={"bank": HOSTILE}).assign(cash=1.0).to_csv("odd.csv")
    flags = f"--exclude cash --correlation ccc --pairs '{HOSTILE}:bond' --csv parts.csv"
    shown = call(f"portfolio odd.csv {flags} {QUICK}")
    assert "Merged 2 periods" in shown.stderr
    assert f"'{HOSTILE}" in Path("parts.csv").read_text()
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(Path("portfolio.html").resolve().as_uri())
    text = page.inner_text("body")
    assert HOSTILE in text
    assert "Merged 2 periods" in text
    assert "The correlations move" in text
    assert "Losses are log returns" in text
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.evaluate("[...document.images].every(x => x.naturalWidth > 0)")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prices.csv --weights bank=1", "--weights has no weight for miner"),
        ("prices.csv --columns bank,bond --weights bank=0.5,bnod=0.5", "Did you mean 'bond'"),
        ("prices.csv --weights bank=half", "weight of bank is 'half'"),
        ("prices.csv --weights commas.csv", "row of bank has too many cells"),
        ("prices.csv --weights absent.csv", "absent.csv"),
        ("prices.csv --weights prices.csv", "not one name and one weight"),
        ("prices.csv --weights weights.csv --csv weights.csv", "would overwrite the weights"),
        ("prices.csv --columns bank", "two or more assets"),
        ("prices.csv --exclude gold", "--exclude names 'gold'"),
        ("prices.csv --pairs bank", "A:B"),
        ("prices.csv --replicates 10", "--replicates 39"),
        ("prices.csv --start 2024-09-20", "too few"),
        ("twins.csv", "twin repeats bank"),
        ("--example --start 2020", "--start needs a FILE"),
    ],
)
def test_mistakes_name_the_cause(line, message, files):
    files.assign(twin=2 * files.bank).to_csv("twins.csv")
    Path("commas.csv").write_text("asset,weight\nbank,0,25")
    assert message in call(f"portfolio {line}", status=2).stderr
    assert not Path("portfolio.html").exists()


@pytest.mark.slow
def test_a_part_that_cannot_be_made_is_left_out_with_its_reason():
    result = call("portfolio --example --window 1600 --replicates 0 --horizon 1 --json")
    assert "--window is 1600" in json.loads(result.stdout)["skipped"]["backtest"]
    assert "The backtest is left out" in Path("portfolio.html").read_text("utf-8")


@pytest.mark.parametrize(
    "text",
    [
        "A,0.25\nB C,0.75",
        '\ufeffticker,weight\r\nA,25%\r\n\r\n"B C", 75%\r\n',
        "Name;Gewicht\nA;0,25\nB C;0,75",
        "A\t.25\nB C\t0.75\n",
        "A,B C\n0.25,0.75",
        "weight,asset\n0.25,A\n0.75,B C",
        "My holdings\n\nName,Ticker,Price,Weight\nAye,A,,0.25\n,B C,12,0.75",
        '{"A": 0.25, "B C": 0.75}',
    ],
)
def test_weights_as_people_write_them(text):
    Path("held").write_bytes(text.encode())
    assert read_weights("held").to_dict() == {"A": 0.25, "B C": 0.75}


def page_and_document(options, file="prices.csv"):
    document = json.loads(call(f"portfolio {file} {options} {QUICK} --json").stdout)
    return Path("portfolio.html").read_text("utf-8"), document


def test_amounts_are_shown_as_amounts_and_percentages_as_shares():
    (100 * PANEL).rename_axis("Date").to_csv("percent.csv")
    var = jg.value_at_risk(fitted(), weights=WEIGHTS, method="historical").var
    pd.Series({k: f"${1e5 * x:,.0f}" for k, x in WEIGHTS.items()}).to_csv("money.csv")
    for file in ("prices.csv", "percent.csv"):
        page, document = page_and_document("--weights money.csv", file)
        assert document["value_at_risk"]["var"] == pytest.approx(1e5 * var, rel=1e-4)
        assert f"<b>${1e5 * var:,.0f}</b>" in page and "<td>-$10,000</td>" in page
    (99 * pd.Series(WEIGHTS)).to_csv("percents.csv")
    page, document = page_and_document("--weights percents.csv")
    assert f"<b>{99 * var:.3g}%</b>" in page and "read as percentages" in page


def test_a_note_that_several_results_share_is_printed_once():
    held = "--weights bank=0.2,bond=0.1,miner=0,insurer=0,driller=0"
    shown = call(f"portfolio prices.csv {held} {QUICK} --horizon 2")
    assert shown.stdout.count("value at risk and expected shortfall") == 2
    assert shown.stdout.count("Note: The weights sum to 0.3") == 1


def test_a_holding_can_be_excluded_with_a_word():
    pd.Series({**WEIGHTS, "cash": 0.1}).to_csv("more.csv")
    _, document = page_and_document("--weights more.csv --exclude cash")
    assert [x["code"] for x in document["warnings"]] == ["weights_left_out"]


def test_a_split_and_a_halt_are_as_grave_as_on_one_series_page(files):
    files.iloc[700:, 0] /= 2
    files.iloc[-20:, 1] = files.iloc[-21, 1]
    files.to_csv("odd.csv")
    page, document = page_and_document("", "odd.csv")
    for title in ("A likely split", "A price has stopped moving"):
        assert f'<li class="grave"><strong>{title}.</strong>' in page
    assert {"split", "halt"} <= {x["code"] for x in document["worries"] if x["grave"]}
