"""Any panel, in any layout that we read, comes back cell for cell or is refused with the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgarch as jg

MISLEADING = [
    *"DIA DAY PX LOW OPEN NAV RET VOL LAST TIME Y M D NA NULL ID 7203 6758".split(),  # noqa: SIM905
    *("Stock", "Price", "Close", "Volume", "Open", "Return", "Year", "Name", "Dec-24", "#1", "%"),
    *("Time Warner", "10 Year Treasury", "T. Rowe Price", "High Yield", "Low Yield", "Gold"),
    *("Gold Price", "Total Return Fund", "Close Brothers", "Smith, Jones & Co", "日経平均"),
]
TICKERS = st.text("ABCDEFGHIJKLMNOPQRSTUVWXYZ", min_size=2, max_size=4)
NAMES = st.lists(
    st.sampled_from(MISLEADING) | TICKERS, min_size=2, max_size=6, unique_by=str.casefold
)
# The separator, and how a number is written.
STYLES = [
    (",", lambda x, places: f"{x:.{places}f}"),
    ("\t", lambda x, places: f"{x:,.{places}f}"),
    (";", lambda x, places: f"{x:.{places}f}".replace(".", ",")),
    (";", lambda x, places: f"{x:,.{places}f}".translate(str.maketrans(",.", ".,"))),
    (",", lambda x, places: f"{x:,.{places}f}"),
]
DATE_STYLES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y"]


def some_panel(rng, names, kind):
    """With blanks, late starts, early ends, and calendars of five and of seven days."""
    count, start = rng.integers(120, 400), f"{rng.integers(1960, 2022)}-03-01"
    dates = pd.date_range(start, periods=count, freq=rng.choice(["B", "D"]), name="Date")
    common = rng.uniform(0, 1.5) * rng.standard_normal((count, 1))
    moves = (common + rng.standard_t(5, (count, len(names)))) * rng.uniform(
        0.005, 0.015, len(names)
    )
    levels = rng.choice([8, 100, 100, 1900, 25000], len(names)) * np.exp(moves.cumsum(axis=0))
    table = pd.DataFrame(levels.round(4) if kind == "prices" else moves.round(6), dates, names)
    for name in names[1:]:
        shut = rng.random(count) < rng.choice([0, 0.01, 0.1])
        shut |= (dates.day_of_week > 4) & (rng.random() < 0.5)
        shut[: rng.choice([0, 0, count // 2])] = True
        shut[count - rng.choice([0, 0, 10]) :] = True
        table.loc[shut, name] = np.nan
    return table


def bars(closes, rng):
    opening = closes.ffill().shift().bfill().where(closes.notna())
    return {
        "Open": opening,
        "High": np.fmax(opening, closes) * 1.004,
        "Low": np.fmin(opening, closes) * 0.996,
        "Close": closes,
        "Volume": closes.notna() * rng.lognormal(12, 0.5, closes.shape).round(),
    }


def fields_of(table, kind, rng):
    return bars(table, rng) if kind == "prices" else {"ret": table}


def wide(table, kind, rng):
    return table


def two_headers(table, kind, rng):
    found = pd.concat(fields_of(table, kind, rng), axis=1, names=["Price", "Ticker"])
    return found.swaplevel(axis=1) if rng.random() < 0.5 else found


def long(table, kind, rng):
    fields = {
        k: x.rename_axis(columns="Asset").stack() for k, x in fields_of(table, kind, rng).items()
    }
    found = pd.DataFrame(fields).dropna().reset_index()
    if rng.random() < 0.5:
        found.insert(0, "firm", 10001 + 7 * table.columns.get_indexer(found.Asset))
        found["market"] = found.Date.map(pd.Series(rng.normal(0, 0.01, len(table)), table.index))
    found = found.sort_values(rng.choice(["Asset", "Date"]), kind="stable")
    return found.set_index(["Asset", "Date"] if rng.random() < 0.5 else "Date")


def as_text(table, rng, places, dated=True):
    separator, written = STYLES[rng.integers(len(STYLES))]
    blank = str(rng.choice(["", "NA", "#N/A", "."]))
    cells = table.map(
        lambda x: x if not isinstance(x, float) else blank if np.isnan(x) else written(x, places)
    )
    style = DATE_STYLES[rng.integers(len(DATE_STYLES))]
    return cells.to_csv(sep=separator, index=dated, date_format=style).encode()


def as_file(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def sheets(table, kind, rng):
    fields = fields_of(table, kind, rng)

    def write(buffer):
        with pd.ExcelWriter(buffer) as book:
            for name in table:
                own = pd.DataFrame({k: x[name] for k, x in fields.items()}).dropna()
                own.to_excel(book, sheet_name=name)

    return as_file(write)


def side_by_side(table):
    parts = [table[name].dropna().reset_index().astype(object) for name in table]
    for part in parts:
        part["Date"] = [f"{x:%Y-%m-%d}" for x in part.Date]
    return pd.concat(parts, axis=1).to_csv(index=False).encode()


def written_out(table, kind, layout, rng):
    places = 4 if kind == "prices" else 6
    if layout == "undated":
        return as_text(table, rng, places, dated=False)
    if layout == "sheets":
        return sheets(table, kind, rng)
    if layout == "side by side":
        return side_by_side(table)
    shaped = {"wide": wide, "two headers": two_headers, "long": long}[layout](table, kind, rng)
    shaped = shaped.iloc[:: rng.choice([1, -1])]
    form = rng.choice(["text", "text", "text", "xlsx", "parquet"])
    if form == "xlsx":
        return as_file(shaped.to_excel)
    if form == "parquet" and layout != "two headers":
        return as_file(shaped.to_parquet)
    return as_text(shaped, rng, places)


def check_round_trip(seed, names, kind, layout):
    """Gives the message, if the file is refused."""
    rng = np.random.default_rng(seed)
    table = some_panel(rng, names, kind)
    content = written_out(table, kind, layout, rng)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = jg.read_panel(io.BytesIO(content))
    except jg.InputError as error:
        return str(error)
    wanted = table if kind == "returns" else np.log(table).apply(lambda x: x.dropna().diff())
    wanted = wanted.dropna(how="all")
    assert sorted(map(str, found)) == sorted(names), found.attrs
    if layout != "undated":
        assert found.index.tolist() == wanted.index.tolist()
    np.testing.assert_allclose(found.rename(columns=str)[names], wanted[names], atol=1e-12)
    return None


LAYOUTS = ["wide", "undated", "two headers", "long", "sheets", "side by side"]


@settings(max_examples=60)
@given(
    st.integers(0, 2**32), NAMES, st.sampled_from(["prices", "returns"]), st.sampled_from(LAYOUTS)
)
def test_a_panel_comes_back_cell_for_cell(seed, names, kind, layout):
    refusal = check_round_trip(seed, names, kind, layout)
    # Only a header of numbers, over rows without dates, cannot be told from data.
    assert refusal is None or (layout == "undated" and any(map(str.isdigit, names))), refusal


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize("order", [["Asset", "Date"], ["Date", "Asset"]])
@pytest.mark.parametrize(
    "names", [["DIA", "Dec-24", "KO"], ["Dec-24", "KO"], ["7203", "KO"], ["KO", "#1"]]
)
def test_no_firm_is_taken_for_a_header_or_a_footer(names, order, style):
    dates = pd.bdate_range("2020", periods=320, name="Date")
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (320, len(names))), dates, names)
    table.iloc[70:, [not name[-1].isdigit() for name in names]] = np.nan
    rows = table.rename_axis(columns="Asset").unstack().dropna().rename("ret").reset_index()
    rows["firm"] = 10001 + table.columns.get_indexer(rows.Asset)
    text = rows[[*order, "firm", "ret"]].to_csv(index=False, date_format=style)
    found = jg.read_panel(io.StringIO(text))
    np.testing.assert_allclose(found[names], table, atol=1e-12)
