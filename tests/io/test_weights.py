import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgarch as jg
from jaxgarch.io.weights import read_weights


@pytest.fixture
def read(tmp_path):
    def from_file(content, *options):
        (tmp_path / "held").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(str(tmp_path / "held"), *options)

    return from_file


@pytest.mark.parametrize(
    "text",
    [
        'A,"$25,000"\nB,$900\nC,"($12,500)"',
        "A;25.000 €\nB;900 €\nC;-12.500 €",
        "Name;Betrag\nA;25.000,00\nB;900,00\nC;-12.500,00",
        'A,"25,000"\nB,900\nC,"-12,500"',
        "Ticker\tMarket value\tShares\nA\t25,000\t10\nB\t900\t3\nC\t-12,500\t7\nTotal\t13,400\t",
        "A,25k\nB,900\nC,-12.5K",
        '{"A": "$25,000", "B": 900, "C": -12500}',
        '[{"symbol": "A", "value": 25000}, {"symbol": "B", "value": 900}, '
        '{"symbol": "C", "value": -12500}]',
    ],
)
def test_amounts_are_amounts(read, text):
    found = read(text)
    assert (found.to_dict(), found.attrs["in_money"]) == ({"A": 25000, "B": 900, "C": -12500}, True)


def test_amounts_on_the_command_line_and_in_a_workbook(read):
    assert read_weights("A=$25,000,B=$900").to_dict() == {"A": 25000, "B": 900}
    pd.Series({"A": 0.6, "B": 0.4}, name="Weight (%)").rename_axis("Ticker").to_excel(
        buffer := io.BytesIO()
    )
    assert read(buffer.getvalue()).to_dict() == {"A": 0.6, "B": 0.4}


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ("A,60\nB,39", True),
        ("A;60,000\nB;39,000", True),
        ("Name,Sector,Weight (%),Price\nA,Oil,60,12.5\nB,Gas,39,7", False),
        (
            "Symbol,Value,% of net assets\nA,600,60\nB,390,39\n\nHoldings are subject to change.",
            True,
        ),
        ("A,60%\nB,39%", False),
    ],
)
def test_percentages_are_shares(read, text, noted):
    found = read(text)
    assert found.to_dict() == pytest.approx({"A": 0.6, "B": 0.39})
    assert (found.attrs["in_money"], bool(found.attrs["notes"])) == (False, noted)


def test_small_bare_numbers_are_in_doubt_until_the_unit_is_given(read):
    assert [x.severity for x in read("A,15\nB,6").attrs["notes"]] == ["caution"]
    assert read("A,15\nB,6", "percent").to_dict() == {"A": 0.15, "B": 0.06}


def test_the_panels_names_choose_the_column(read):
    text = "Ticker,Company,Weight\nA,Aye,0.5\nB,Bee,0.5"
    assert list(read(text, None, ["Aye", "Bee"]).index) == ["Aye", "Bee"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A;25.000\nB;900", "decimal or a thousands"),
        ("A,$1.500\nB,$2.250", "decimal or a thousands"),
        ("A,$25,000\nB,$900", "not one name and one weight"),
        ("A,$25\nB,€900", "one currency"),
        ("A,25%\nB,75", "in one unit"),
        ("Ticker,Quantity\nA,10\nB,25", "quantity times its price"),
        ("Ticker,Fund weight,Index weight\nA,0.5,0.4\nB,0.5,0.6", "several columns of weights"),
        ("Ticker,Weight\nA,0.5\nB,0.5\nC,", "weight of C is ''"),
    ],
)
def test_an_unclear_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(jg.InputError, match=message):
        read(text)


@given(
    st.lists(st.integers(-(10**9), 10**9).filter(bool), min_size=2, max_size=6),
    st.sampled_from(["${:,.0f}", "${:,.2f}", "{:,.0f} €", "{:,.2f}", "{:,.0f}", "EUR {:.2f}"]),
    st.booleans(),
)
def test_amounts_in_any_style_come_back(tmp_path_factory, amounts, style, german):
    marks = str.maketrans(",.", ".," if german else ",.")
    cells = pd.Series([style.format(x).translate(marks) for x in amounts], name="Amount")
    path = tmp_path_factory.mktemp("weights") / "held.csv"
    cells.add_prefix("asset ").rename_axis("Name").to_csv(path, sep=";" if german else ",")
    np.testing.assert_array_equal(read_weights(str(path), "amount"), amounts)


@pytest.mark.parametrize(
    ("file", "count", "total"),
    [("ishares_topt_holdings.csv", 5, 0.3635), ("ark_arkk_holdings.csv", 59, 1.0)],
)
def test_the_downloaded_holdings(data_folder, file, count, total):
    found = read_weights(str(data_folder / "panels" / file))
    assert (found.index.nunique(), found.sum()) == (count, pytest.approx(total, abs=5e-4))
    assert "TSLA" in found
