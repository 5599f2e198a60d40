import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import HOSTILE, call
from dcc_reference import PANEL

import jaxgarch as jg

PRICES = 50 * np.exp(PANEL.iloc[:1011].cumsum())
LAST = str(PRICES.index[1000].date())
BOOK = "--positions book.csv --currency USD"
QUICK = f"{BOOK} --tails 0.01 --horizons 1"


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prices").mkdir()
    for name, file in (("bank", "bank_us_d"), ("miner", "MINER"), ("bond", "bond")):
        PRICES[name].rename("Close").to_csv(f"prices/{file}.csv", index_label="Date")
    (1 / (PRICES.insurer / 50)).rename("Close").to_csv("prices/USDEUR=X.csv", index_label="Date")
    Path("book.csv").write_text(
        'Ticker,Side,Quantity,Value,Ccy\nbank,Long,"20,000",,USD\nminer,Short,,400000,EUR\n'
        "bond,Long,,1500000,USD\nbond,Long,,500000,USD\n"
    )


def test_files_become_money():
    document = json.loads(call(f"risk prices {QUICK} --end {LAST} --no-backtest --json").stdout)
    last = PRICES.loc[LAST]
    amounts = {"bank": 20_000 * last.bank, "miner": -4e5 * last.insurer / 50, "bond": 2e6}
    assert document["positions"] == pytest.approx(amounts)
    returns, prices = jg.read_panel("prices", end=LAST), jg.read_prices("prices", end=LAST)
    names = {"bank_us_d": "bank", "MINER": "miner"}
    result = jg.assess(
        returns.rename(columns=names),
        positions=jg.read_positions("book.csv"),
        prices=prices.rename(columns=names),
        rates={"EUR": 1 / prices["USDEUR=X"]},
        tails=0.01,
        horizons=1,
    )
    assert [x["estimate"] for x in document["figures"]] == pytest.approx(result.to_frame().estimate)
    assert f"{result.to_frame().estimate[1]:,.0f}" in str(result)


@pytest.mark.slow
def test_the_next_morning_and_a_failed_one():
    call(f"risk prices {QUICK} --end {LAST} --no-backtest --save book.jg")
    saved, line = Path("book.jg").read_bytes(), "risk prices --load book.jg --save book.jg"
    assert (
        "must include the saved last date"
        in call(f"{line} --start {PRICES.index[1005].date()}", 2).stderr
    )
    assert "no date" in call(f"{line} --stress 1990-01-01", 2).stderr
    assert "own settings" in call(f"{line} --tails 0.05", 2).stderr
    assert Path("book.jg").read_bytes() == saved
    assert "Change since" in call(f"{line} --positions book.csv --no-backtest").stdout
    later = jg.load("book.jg")
    assert later.positions["bank"] == pytest.approx(20_000 * PRICES.bank.iloc[-1])
    assert later.change.positions.all()


@pytest.mark.slow
def test_the_page_and_the_workbook_agree_with_the_figures():
    PRICES[["bank", "bond"]].set_axis([HOSTILE, "bond"], axis=1).to_csv("wide.csv")
    pd.Series({HOSTILE: 1e6, "bond": -5e5}, name="amount").to_csv("held.csv")
    asked = "--stress bond=-5% --trades bond=500000 -o page.html --csv all.xlsx --json"
    document = json.loads(call(f"risk wide.csv --positions held.csv {asked}").stdout)
    page, sheets = Path("page.html").read_text(), pd.read_excel("all.xlsx", None)
    text = unescape(re.sub(r"(?s)<head>.*</head>|<[^>]*>", " ", page))
    assert HOSTILE in text
    assert HOSTILE not in page
    assert "--" not in text
    cells = [x for sheet in openpyxl.load_workbook("all.xlsx") for row in sheet for x in row]
    assert {x.data_type for x in cells if x.value == HOSTILE} == {"s"}
    assert sheets["Figures"].estimate.tolist() == pytest.approx(
        [x["estimate"] for x in document["figures"]]
    )
    assert sheets["Stresses"].profit[0] == pytest.approx(document["stresses"][0]["profit"])
    for amount in (*sheets["Figures"].upper, *sheets["Stresses"].profit, *sheets["What if"].after):
        assert f"{amount:,.0f}" in text

    exceptions = sheets["Exceptions"].query("tail == 0.01 and horizon == 1").set_index("date")
    came = np.expm1(PANEL[["bank", "bond"]]) @ [1e6, -5e5]
    assert len(exceptions) == sheets["Backtests"].violations[0] > 0
    assert exceptions.loss.tolist() == pytest.approx(-came[exceptions.index].to_numpy())
    assert all(str(date.date()) in text for date in exceptions.index)
    hits = pd.Series(PRICES.index.isin(exceptions.index)).rolling(250).sum()
    assert sheets["Traffic light"].violations[:2].tolist() == [hits.iloc[-1], hits.max()]


@pytest.mark.slow
def test_one_series_has_the_same_validation():
    call("risk prices/bond.csv --horizons 1 --csv risk.xlsx")
    jg.assess(jg.read_returns("prices/bond.csv"), horizons=1).to_excel("same.xlsx")
    sheets = pd.read_excel("risk.xlsx", None)
    assert list(sheets) == ["Figures", "Backtests", "Traffic light", "Exceptions", "Tests", "Notes"]
    pd.testing.assert_frame_equal(sheets["Tests"], pd.read_excel("same.xlsx", "Tests"))
    call("report prices/bond.csv --horizon 1")
    page = Path("report.html").read_text()
    assert "Worst 250 trading days" in page
    assert all(str(x.date()) in page for x in sheets["Exceptions"].query("tail == 0.01").date)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prices --positions book.csv", "no exchange rate for USD (bank, bond), EUR (miner)"),
        (f"prices {BOOK} --rates EUR=absent.csv", "rate of EUR is missing"),
        ("prices --positions bank=1,gold=2", "no prices for the position in gold"),
        (f"prices {BOOK} --exclude gold", "--exclude names gold"),
        (f"prices {BOOK} --stress bank=much", "Write --stress"),
        (f"prices {BOOK} --csv book.csv", "would overwrite the positions"),
        (f"prices {BOOK} --save prices/bond.csv", "would overwrite the input"),
        (f"prices {BOOK} --units percent", "known to be decimals"),
        (f"prices {BOOK} --all", "leave out --all"),
        (f"prices/bond.csv absent.csv {BOOK}", "absent.csv"),
        ("prices", "several files"),
        ("prices/bond.csv --stress 2020", "--stress needs --positions"),
        ("prices --load book.csv", "book.csv"),
    ],
)
def test_mistakes_are_named(line, message):
    assert message in call(f"risk {line}", 2).stderr
