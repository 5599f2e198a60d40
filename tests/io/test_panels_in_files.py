"""Which columns of a file are series, for each kind of table, and that nothing goes unsaid."""

import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxgarch as jg

DATES = pd.bdate_range("2021-01-04", periods=300, name="Date")
MOVES = pd.DataFrame(np.random.default_rng(3).normal(0, 0.01, (300, 4)), DATES, list("ABCD"))
PRICES = (100 * np.exp(MOVES.cumsum())).round(4)
RETURNS = np.log(PRICES).diff().iloc[1:]


def stream(content):
    if callable(content):
        content(buffer := io.BytesIO())
        content = buffer.getvalue()
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def read(content, **options):
    return jg.read_panel(stream(content), **options)


def assert_equal(found, wanted):
    assert (list(found), found.index.tolist()) == (list(wanted), wanted.index.tolist())
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["DIA", "DAY", "Stock", "Time Warner", "10 Year Treasury", "T. Rowe Price", "PX", "Close"],
)
@pytest.mark.parametrize("dated", [True, False])
def test_no_asset_goes_for_its_name(name, dated):
    names = [name, "QQQ", "LOW", "IWM"]
    found = read(PRICES.set_axis(names, axis=1).to_csv(index=dated))
    wanted = RETURNS.set_axis(names, axis=1)
    assert_equal(found, wanted if dated else wanted.reset_index(drop=True))


def test_one_series_is_not_chosen_for_a_name_that_may_be_a_ticker():
    for name in ("PX", "T. Rowe Price"):
        with pytest.raises(jg.InputError, match="several series"):
            jg.read_returns(stream(PRICES.rename(columns={"A": name}).to_csv()))
    found = jg.read_returns(stream(PRICES.rename(columns={"A": "Close"}).to_csv()))
    assert (found.name, found.attrs["left_out"]) == ("Close", ["B", "C", "D"])


def test_four_assets_are_not_bars_because_one_is_dearest_and_one_cheapest():
    table = PRICES * [1, 5, 0.2, 1]
    assert np.sign(table.A - table.D).nunique() > 1
    assert read(table.to_csv(header=False)).shape[1] == 4


def test_fields_with_their_asset_in_the_name():
    fields = {"Open": PRICES.shift().bfill(), "Close": PRICES, "Volume": 1e6 * MOVES.abs() // 1}
    table = pd.concat({f"{x}.{k}": fields[k][x] for x in "AB" for k in fields}, axis=1)
    found = read(table.to_csv())
    assert_equal(found, RETURNS[["A", "B"]].add_suffix(".Close"))
    assert found.attrs["left_out"] == ["A.Open", "A.Volume", "B.Open", "B.Volume"]


def test_an_asset_beside_an_instruments_fields_is_named():
    table = pd.DataFrame(
        {"Open": PRICES.A.shift().bfill(), "High": PRICES.A + 1, "Close": PRICES.A}
    )
    with pytest.warns(jg.JaxgarchWarning.of("columns_left_out"), match="SPY was left out"):
        assert list(read(table.assign(SPY=PRICES.B).to_csv())) == ["Close"]


def test_a_short_lived_asset_and_an_empty_one_do_not_vanish():
    long = pd.DataFrame({"A": np.tile(MOVES.A, 20), "B": np.nan, "C": np.nan})
    long.loc[1001:1005, "B"] = [0.01, -0.02, 0.01, 0.03, -0.01]
    found = read(long.to_csv(index=False))
    assert (found.count().to_dict(), found.attrs["left_out"]) == ({"A": 6000, "B": 5}, ["C"])


def test_a_blank_cell_keeps_undated_rows_together():
    table = MOVES.reset_index(drop=True)
    table.iloc[7, 1] = np.nan
    assert_equal(read(table.to_csv(index=False)), table)
    with pytest.raises(jg.InputError, match="Line 9 has 3 fields.*Write NA"):
        read(table.to_csv(index=False, sep=" "))


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_assets_share_their_weeks_whatever_their_calendars(kind):
    table = (PRICES if kind == "prices" else MOVES).copy()
    table.loc[DATES[DATES.day_of_week == 4][::3], "B"] = np.nan
    table = table.reindex(pd.date_range(DATES[0], DATES[-1] + pd.Timedelta(days=2), name="Date"))
    table["C"] = table.C.interpolate()
    weeks = table.resample("W")
    wanted = np.log(weeks.last()).diff().iloc[1:] if kind == "prices" else weeks.sum()
    assert_equal(read(table.to_csv(), frequency="weekly"), wanted)


def test_an_interest_rate_among_returns_is_no_price():
    table = (100 * MOVES).assign(RF=np.linspace(0.01, 0.02, 300) ** 2)
    assert_equal(read(table.to_csv()), table)


def test_a_column_in_percent_among_decimals_is_noticed():
    with pytest.warns(jg.JaxgarchWarning.of("mixed_units"), match="returns of B are over 10 times"):
        read((MOVES * [1, 20, 1, 1]).to_csv())


def firms(identifier, tickers):
    rows = [
        pd.DataFrame(
            {identifier: 10001 + k, "date": DATES, "TICKER": ticker, "RET": MOVES[x].array}
        )
        for k, (x, ticker) in enumerate(zip("AB", tickers, strict=True))
    ]
    return pd.concat(rows).assign(vwretd=np.tile(MOVES.C, 2), sprtrn=np.tile(MOVES.D, 2))


@pytest.mark.parametrize("identifier", ["PERMNO", "firm"])
def test_a_firm_is_its_identifier_whatever_it_is_called(identifier):
    renamed = np.repeat(["FB", "META"], 150)
    text = firms(identifier, [renamed, np.repeat(["", "FB"], 150)]).to_csv(index=False)
    found = read(text)
    assert_equal(found, MOVES[["A", "B"]].set_axis(["META", "FB"], axis=1))
    assert "FB then META (10001)" in found.attrs["description"]
    assert found.attrs["left_out"] == ["vwretd", "sprtrn"]
    np.testing.assert_allclose(jg.read_returns(stream(text), column="10001"), MOVES.A)
    alone = firms(identifier, [renamed, "X"]).iloc[:300].to_csv(index=False)
    np.testing.assert_allclose(jg.read_returns(stream(alone)), MOVES.A)


def test_a_letter_stands_for_a_missing_return():
    table = firms("PERMNO", "XY").astype({"RET": object})
    table.iloc[0, 3] = "C"
    with pytest.warns(jg.JaxgarchWarning.of("missing_codes"), match="code C in 1 of its rows"):
        assert read(table.to_csv(index=False)).count().to_dict() == {"X": 299, "Y": 300}


def test_only_a_row_that_repeats_its_value_too_is_dropped():
    table = firms("PERMNO", "XY").iloc[[0, *range(600)]]
    with pytest.warns(jg.JaxgarchWarning.of("repeated_rows"), match=r"line 3 \(X\)"):
        assert read(table.to_csv(index=False)).count().tolist() == [300, 300]
    table.iloc[0, 3] = 0.5
    with pytest.warns(jg.JaxgarchWarning.of("unread_column"), match="again on line 3"):
        read(table.to_csv(index=False))


def test_stacked_tables_are_not_joined_but_a_continued_one_is():
    first, second = MOVES.iloc[:150].to_csv(), MOVES.iloc[150:].to_csv()
    assert_equal(found := read(f"{first}\n{second}"), MOVES)
    assert "2 blank, comment or header rows skipped" in found.attrs["description"]
    with pytest.warns(jg.JaxgarchWarning.of("tables_left_out"), match="Equal weights"):
        assert_equal(read(f"Value weights\n{first}\nEqual weights\n{second}"), MOVES.iloc[:150])


def test_sheets_that_hold_the_same_assets_are_not_joined():
    def write(buffer):
        with pd.ExcelWriter(buffer) as book:
            PRICES.to_excel(book, sheet_name="prices")
            RETURNS.to_excel(book, sheet_name="returns")

    with pytest.raises(jg.InputError, match="shares A, B, C, D.*sheet="):
        read(write)
    assert_equal(read(write, sheet="prices"), RETURNS)


def test_a_transposed_panel_is_refused():
    with pytest.raises(jg.InputError, match="dates run across"):
        read(PRICES.T.to_csv())


@pytest.mark.parametrize(
    ("first", "last", "freq", "style"),
    [
        ("1962", "1975", "B", "%m/%d/%y"),
        ("1962", "1966", "B", "%d-%b-%y"),
        ("1962", "1975", "MS", "%b-%y"),
        ("1921", "2024", "MS", "%b-%y"),
        ("1995", "2005", "B", "%d.%m.%y"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_two_digit_years_keep_the_files_order(first, last, freq, style, order):
    dates = pd.date_range(first, last, freq=freq, name="Date")
    closes = pd.Series(100 + np.sin(np.arange(len(dates)) / 9), dates, name="Close")
    found = jg.read_returns(stream(closes[::order].to_csv(date_format=style)))
    assert found.index.tolist() == dates[1:].tolist()


def test_dates_that_cannot_be_read_are_not_passed_over():
    weeks = PRICES.A.set_axis(DATES.strftime("%G-W%V-%u").rename(""))
    with pytest.warns(jg.JaxgarchWarning.of("label_order"), match="2021-W01-1"):
        jg.read_returns(stream(weeks.to_csv()))


def in_zone(zone):
    times = pa.array(DATES.tz_localize("Asia/Tokyo")[::-1]).cast(pa.timestamp("us", zone))
    return lambda x: parquet.write_table(pa.table({"t": times, "A": PRICES.A.array[::-1]}), x)


def test_a_zone_that_arrow_cannot_look_up():
    assert_equal(read(in_zone("dateutil/Asia/Tokyo")), RETURNS[["A"]])
    with pytest.raises(jg.InputError, match="time zone 'Tokyo Standard Time'"):
        read(in_zone("Tokyo Standard Time"))


@pytest.mark.parametrize("hours", [(0, 0, 0), (15, 16, 17.5)])
def test_each_market_keeps_its_local_date(hours):
    zones = {"A": "Asia/Tokyo", "B": "America/New_York", "C": "Europe/Berlin"}
    rows = [
        pd.DataFrame(
            {
                "Date": (DATES + pd.Timedelta(hours=hour)).tz_localize(zone).astype(str),
                "Ticker": name,
                "Close": PRICES[name].array,
            }
        )
        for (name, zone), hour in zip(zones.items(), hours, strict=True)
    ]
    assert_equal(read(pd.concat(rows).to_csv(index=False)), RETURNS[list(zones)])


def test_statas_value_labels_and_epoch():
    table = firms("id", "XY").drop(columns="TICKER").assign(flag=np.arange(600) % 3)
    table["date"] = (table.date - pd.Timestamp("1960")).dt.days
    for flags in ({0: "none"}, {0: "no", 1: "no", 2: "yes"}):
        labels = {"id": {10001: "A", 10002: "B"}, "flag": flags}
        found = read(lambda x, own=labels: table.to_stata(x, write_index=False, value_labels=own))
        assert_equal(found, MOVES[["A", "B"]])


def test_a_workbooks_own_epoch():
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(["Date", "A"])
    for day, price in PRICES.A.items():
        book.active.append([(day - pd.Timestamp("1904")).days, price])
    assert_equal(read(book.save), RETURNS[["A"]])


def test_strict_open_xml():
    def strict(buffer):
        with zipfile.ZipFile(stream(PRICES.to_excel)) as old, zipfile.ZipFile(buffer, "w") as new:
            for name in old.namelist():
                part = (
                    old.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
                )
                for kind in ("spreadsheetml/{}main", "officeDocument/{}relationships"):
                    usual = f"http://schemas.openxmlformats.org/{kind.format('2006/')}"
                    part = part.replace(usual, f"http://purl.oclc.org/ooxml/{kind.format('')}")
                new.writestr(name, part)

    assert_equal(read(strict), RETURNS)


@pytest.mark.parametrize(
    ("file", "shape", "ends", "column", "deviation", "codes"),
    [
        ("yfinance_5_tickers.csv", (249, 5), "2024-08-19 2025-08-15", "AAPL", 0.020073, set()),
        (
            "french_49_monthly.csv",
            (144, 49),
            "1964-01-01 1975-12-01",
            "Food",
            4.637609,
            {"tables_left_out", "missing_codes"},
        ),
        (
            "crsp_stata_monthly.csv",
            (75, 8),
            "2012-10-31 2018-12-31",
            "ADVANCED MICRO DEVICES INC",
            0.168467,
            {"repeated_rows"},
        ),
        (
            "oxford_man_spx.xlsx",
            (1500, 1),
            "2000-01-04 2006-01-05",
            "close-to-close log return",
            1.194907,
            {"columns_left_out"},
        ),
        ("gsci_sheet_each.xlsx", (599, 5), "2021-05-03 2023-09-18", "SPGSEN", 0.022686, set()),
        ("bloomberg_weekly.xlsx", (367, 9), "2016-09-09 2023-09-15", "S&P 500", 0.025341, set()),
    ],
)
def test_the_downloaded_panels(data_folder, file, shape, ends, column, deviation, codes):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jg.read_panel(path := data_folder / "panels" / file)
        assert {x.message.code for x in caught} == codes
        alone = jg.read_returns(path, column=column if shape[1] > 1 else None)
    assert found.shape == shape
    assert found.index[[0, -1]].tolist() == list(map(pd.Timestamp, ends.split()))
    assert [found[column].std(), alone.std()] == pytest.approx([deviation] * 2, abs=5e-7)
    counts = {"french": {144, 126, 78}, "crsp": {72}}.get(file.partition("_")[0], {shape[0]})
    assert set(found.count()) == counts


def test_a_download_is_the_same_series_alone_and_as_a_panel(data_folder):
    for row in pd.read_csv(data_folder / "wild" / "expected.csv").itertuples():
        if "AMBIGUOUS" not in row.note and row.file.endswith(".csv") and row.count < 3000:
            with warnings.catch_warnings(action="ignore"):
                found = jg.read_panel(data_folder / "wild" / row.file)
            assert list(map(str, found)) == [row.column], row.file
