import io

import numpy as np
import pandas as pd
import pytest

import jaxgarch as jg

NAN = np.nan


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("A,1000\nB,-2.5k\nA,5", [(1000, NAN, ""), (-2500, NAN, ""), (5, NAN, "")]),
        (
            'ticker,value\nA,"$25,000"\nB,"($1,500)"\nTotal,"$23,500"',
            [(25e3, NAN, "USD"), (-1500, NAN, "USD")],
        ),
        ("Name;Stück;Währung\nA;1.200;EUR\nB;-30;CHF", [(NAN, 1200, "EUR"), (NAN, -30, "CHF")]),
        ("symbol,side,qty,weight\nA,Buy,10,0.4\nB,Short,20,0.6", [(NAN, 10, ""), (NAN, -20, "")]),
        ("symbol,shares,market value\nA,-10,500\nB,3,90", [(-500, -10, ""), (90, 3, "")]),
        (
            "symbol,shares,value (USD),currency\nA,10,500,USD\nB,3,90,JPY",
            [(500, 10, "USD"), (NAN, 3, "JPY")],
        ),
        ('{"A": 1000, "B": -5}', [(1000, NAN, ""), (-5, NAN, "")]),
    ],
)
def test_books_are_read_as_written(text, rows):
    expected = pd.DataFrame(rows, columns=["amount", "quantity", "currency"])
    table = jg.read_positions(io.StringIO(text))
    assert list(table.index[:2]) == ["A", "B"]
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True)[list(expected)], expected, check_dtype=False
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,weight\nA,0.5\nB,0.5", "weights, not money"),
        ("A,50%\nB,50%", "position in A is '50%'"),
        ("ticker,amount\nA,5\nB,\nC,1", "position in B is blank"),
        ("ticker,amount\nA,5\nB,lots\nC,1", "position in B is 'lots'"),
        ("ticker,side,amount\nA,long,5\nB,flat,1", "side 'flat'"),
        ("ticker,value (USD),currency\nA,5,USD\nB,1,EUR", "amount of B is not in the currency"),
    ],
)
def test_doubtful_books_are_refused(text, message):
    with pytest.raises(jg.InputError, match=message):
        jg.read_positions(io.StringIO(text))


def test_an_unknown_heading_is_pointed_out():
    with pytest.warns(jg.JaxgarchWarning.of("positions_unclear")):
        assert jg.read_positions(io.StringIO("ticker,position\nA,10\nB,5")).amount.sum() == 15


def test_files_are_joined_by_date(tmp_path):
    dates = pd.bdate_range("2024-01-01", periods=60)
    logs = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.01, (60, 2)).cumsum(0), dates, ["A", "B"]
    )
    np.exp(logs.A).rename("Close").to_csv(tmp_path / "A.csv")
    afternoons = np.exp(logs.B.drop(dates[9])).shift(16, "h")
    afternoons.rename("Close")[::-1].to_csv(tmp_path / "B.csv.gz")
    (tmp_path / "C.csv").write_text("<html>Log in</html>")
    with pytest.warns(jg.JaxgarchWarning.of("unread_column"), match="C.csv: It is a web page"):
        panel = jg.read_panel(tmp_path)
    assert list(panel.index) == list(dates[1:])
    assert panel.B[dates[10]] == pytest.approx(logs.B.iloc[10] - logs.B.iloc[8])
    assert panel.count().to_dict() == {"A": 59, "B": 58, "C": 0}
    weekly = jg.read_panel([tmp_path / "A.csv", tmp_path / "B.csv.gz"], frequency="weekly")
    assert weekly.notna().all(axis=None)
    with (
        pytest.warns(jg.JaxgarchWarning),
        pytest.raises(jg.InputError, match="position in C .* web page"),
    ):
        jg.assess(jg.read_panel(tmp_path), positions={"A": 1, "C": 1})
