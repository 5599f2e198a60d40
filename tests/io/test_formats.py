"""Formats other than text, long tables, and rows that must not pass unseen."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxgarch as jg

DATES = pd.bdate_range("2021-01-04", periods=60, name="date")
MOVES = np.random.default_rng(0).normal(0, 0.01, 60)
TABLE = pd.DataFrame({"close": np.round(100 * np.exp(np.cumsum(MOVES)), 2), "volume": 500}, DATES)
RETURNS = np.log(TABLE.close).diff().iloc[1:]
FLAT = TABLE.reset_index()
RECORDS = FLAT.to_json(orient="records", date_format="iso")


def stream(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def old_workbook(buffer):
    book = xlwt.Workbook()
    page, style = book.add_sheet("prices"), xlwt.easyxf(num_format_str="DD/MM/YY")
    page.write(0, 0, "Date"), page.write(0, 1, "Close")
    for row, (day, price) in enumerate(TABLE.close.items(), 1):
        page.write(row, 0, day.to_pydatetime(), style), page.write(row, 1, price)
    book.save(buffer)


def parts(*names):
    split = {"year": DATES.year, "month": DATES.month, "day": DATES.day}
    return pd.DataFrame({**{x: split[x] for x in names}, "close": FLAT.close})


SPELLINGS = {
    "xls": lambda: written(old_workbook),
    "stata": lambda: written(lambda x: TABLE.to_stata(x, convert_dates={"date": "td"})),
    "new stata": lambda: written(lambda x: TABLE.to_stata(x, version=118)),
    "records": lambda: RECORDS,
    "wrapped records": lambda: json.dumps({"ok": 1, "data": json.loads(RECORDS)}, indent=1),
    "json lines": lambda: FLAT.to_json(orient="records", lines=True, date_format="iso"),
    "periods": lambda: TABLE.to_period("D")[::-1].to_parquet(),
    "binary column": lambda: TABLE.assign(blob=b"\xff\xfe").to_parquet(),
    "year first": lambda: parts("year", "month", "day").to_csv(index=False),
    "year last": lambda: parts("day", "month", "year").to_csv(index=False, sep=" "),
    "unnamed parts": lambda: parts("year", "month", "day").to_csv(index=False, header=False),
    "dates as numbers": lambda: TABLE.to_csv(date_format="%Y%m%d.0"),
    "dates in thousands": lambda: TABLE.rename(lambda x: f"{int(f'{x:%Y%m%d}'):,}").to_csv(),
    "previous close": lambda: TABLE.assign(pre_close=TABLE.close.shift()).to_csv(),
    "constant column": lambda: TABLE.set_axis(["curs", "nominal"], axis=1).to_csv(),
}


@pytest.mark.parametrize("make", SPELLINGS.values(), ids=list(SPELLINGS))
def test_each_format_gives_the_same_returns(make):
    found = jg.read_returns(stream(make()))
    assert found.index.tolist() == DATES[1:].tolist()
    np.testing.assert_allclose(found, RETURNS, atol=1e-12)


@pytest.mark.parametrize("first", ["1950-01-03", "1969-12-01", "1971-06-01"])
@pytest.mark.parametrize("unit", ["s", "ms"])
def test_epoch_times_around_1970(first, unit):
    days = pd.bdate_range(first, periods=60)
    table = pd.DataFrame({"time": days.as_unit(unit).asi8, "close": FLAT.close})
    assert jg.read_returns(stream(table.to_csv(index=False))).index.tolist() == days[1:].tolist()


@pytest.mark.parametrize("order", ["ticker", "date"])
def test_a_long_table_is_a_panel(order):
    other = FLAT.assign(ticker="B", close=FLAT.close**2).iloc[10:]
    text = pd.concat([FLAT.assign(ticker="A"), other]).sort_values(order).to_csv(index=False)
    panel = jg.read_panel(stream(text))
    np.testing.assert_allclose(panel.A, RETURNS, atol=1e-12)
    np.testing.assert_allclose(panel.B.dropna(), 2 * RETURNS.iloc[10:], atol=1e-12)
    np.testing.assert_array_equal(jg.read_returns(stream(text), column="B"), panel.B.dropna())


@pytest.mark.parametrize("code", [-66, -99, -99.99, -999])
def test_missing_value_codes_are_skipped_and_counted(code):
    text = (100 * RETURNS).mask(np.arange(59) % 20 == 3, code).rename("ret").to_csv()
    with pytest.warns(jg.JaxgarchWarning, match=f"code {code} in 3 of its rows"):
        assert len(jg.read_returns(stream(text))) == 56


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("date", ["", "soon", "n/a"])
def test_a_first_row_with_a_bad_date_is_reported(header, date):
    with pytest.raises(jg.InputError, match=f"Line {1 + header} has"):
        jg.read_returns(stream(TABLE.to_csv(header=header).replace("2021-01-04", date)))


def test_a_repeated_date_matters_only_inside_the_range():
    text = TABLE.iloc[[0, 1, 2, 2, *range(3, 60)]].to_csv()
    assert len(jg.read_returns(stream(text), start="2021-01-08")) == 56
    assert len(jg.read_returns(stream(text), end="2021-01-05")) == 1
    with pytest.raises(jg.InputError, match="again on line 5"):
        jg.read_returns(stream(text), start="2021-01-07")


def test_every_split_is_named_and_returns_are_preferred():
    split = TABLE.assign(close=TABLE.close / np.repeat([1, 2, 20], 20))
    with pytest.warns(jg.JaxgarchWarning, match="line 22.*line 42"):
        jg.read_returns(stream(split.to_csv()))
    assert jg.read_returns(stream(split.assign(ret=MOVES).to_csv())).name == "ret"
    assert jg.read_returns(stream(TABLE.assign(ret=MOVES).to_csv())).name == "close"


def test_formulas_without_values_are_named():
    book = openpyxl.Workbook()
    book.active.append(["Date", "Close"])
    for day, price in TABLE.close.items():
        book.active.append([day, f"={price}*1"])
    with pytest.raises(jg.InputError, match="formulas whose values were never stored"):
        jg.read_returns(stream(written(book.save)))


def test_any_header_row_may_name_a_column(data_folder):
    path = data_folder / "wild" / "rba_f11.csv"
    by_code, by_title = (jg.read_returns(path, column=name) for name in ("FXRUSD", "A$1=USD"))
    pd.testing.assert_series_equal(by_code, by_title)
    assert by_code.name == "A$1=USD"
