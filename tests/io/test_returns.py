import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgarch as jg
from jaxgarch import limits

DATES = pd.bdate_range("2021-01-04", periods=60, name="Date")
PRICES = pd.Series(
    np.round(1000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 60))), 2),
    DATES,
    name="Close",
)
RETURNS = np.diff(np.log(PRICES))
PLAIN = PRICES.to_csv()


def table(header="Date,Close", date="%Y-%m-%d", number="{:.2f}", separator=",", swap=""):
    numbers = [number.format(x).translate(str.maketrans(swap, swap[::-1])) for x in PRICES]
    return (
        "\n".join(
            [
                *filter(None, [header]),
                *(f"{day:{date}}{separator}{x}" for day, x in zip(DATES, numbers, strict=True)),
            ]
        )
        + "\n"
    )


def read(content, **options):
    return jg.read_returns(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, PLAIN)
    return buffer.getvalue()


BARS = pd.DataFrame(
    {"o": PRICES.shift().bfill(), "h": PRICES + 60, "l": PRICES - 60, "c": PRICES, "v": 5}
)
VARIANTS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "code page": table("Дата;Закрытие;", "%d.%m.%Y", "{:.2f};", ";").encode("cp1251"),
    "old mac": PLAIN.replace("\n", "\r"),
    "declared separator": "sep=;\n" + table("Date;Close", separator=";"),
    "tabs": table("DATE\tCLOSE", separator="\t"),
    "spaces": table("Date   Close", separator="   "),
    "german": table("Datum;Schluss", "%d.%m.%y", "{:,.2f} €", ";", ".,"),
    "french": table("Date;Clôture", "%d/%m/%Y", "{:,.2f}", ";")
    .replace(",", "\u202f")
    .replace(".", ","),
    "dollars": table(date="%m/%d/%Y", number='"${:,.2f}"'),
    "month names": table(date='"%b %d, %Y"'),
    "spanish months": table(date="%d-%b-%Y").replace("Jan", "ene."),
    "weekdays": table(date='"%A, %d %B %Y"'),
    "packed dates": table(date="%Y%m%d"),
    "offsets": PRICES.tz_localize("America/New_York").to_csv(),
    "epoch": PRICES.set_axis(DATES.as_unit("ms").asi8).to_csv(),
    "excel days": PRICES.set_axis((DATES - pd.Timestamp("1899-12-30")).days).to_csv(
        index_label="Date"
    ),
    "title and footer": "Prices, as of 2021\nExported,2021-04-01\n\n"
    + PLAIN
    + "\nSource: a vendor, 2021\nTotal,60\n",
    "no header": table(""),
    "bars with no header": BARS.to_csv(header=False),
    "row numbers": PRICES.reset_index().to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "holidays": PLAIN.replace("2021-01-11", "2021-01-09,#N/A\n2021-01-10,.\n\n2021-01-11"),
    "adjusted": pd.DataFrame({"Close": PRICES[::-1].to_numpy(), "Adj. Close": PRICES}).to_csv(),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped("a.csv"),
    "xlsx": written(lambda file: PRICES.to_excel(file, startrow=2)),
    "parquet": written(PRICES.to_frame().to_parquet),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_gives_the_same_returns(name):
    found = read(VARIANTS[name])
    np.testing.assert_allclose(found, RETURNS, atol=1e-12)
    assert found.index.tolist() == DATES[1:].tolist()


def check_download(folder, row):
    found = jg.read_returns(
        folder / "wild" / row.file, column=row.column if "AMBIGUOUS" in row.note else None
    )
    assert (str(found.name), found.attrs["kind"], found.index[-1]) == (
        row.column,
        row.kind,
        pd.Timestamp(row.last_date),
    )
    assert f"{row.count:,} {row.kind}" in found.attrs["description"]
    assert row.first_date.replace("T", " ") in found.attrs["description"]
    if row.kind == "prices":
        assert found.sum() == pytest.approx(np.log(row.last_value / row.first_value))
    else:
        assert found.iloc[[0, -1]].tolist() == [row.first_value, row.last_value]


@pytest.fixture(scope="module")
def downloads(data_folder):
    return {x.file: x for x in pd.read_csv(data_folder / "wild" / "expected.csv").itertuples()}


def test_the_downloaded_files(data_folder, downloads):
    assert len(downloads) == 26
    for row in downloads.values():
        check_download(data_folder, row)


@given(st.integers(0, 1000), st.sampled_from([1e-5, 1e-2, 1.0]), st.sampled_from(".,"))
def test_returns_pass_through_unchanged(seed, scale, decimal):
    values = pd.Series(scale * np.random.default_rng(seed).standard_normal(50), name="x")
    np.testing.assert_array_equal(
        read(values.to_csv(index=False, sep=";", decimal=decimal)), values
    )


def test_a_long_file_and_its_line_numbers():
    prices = pd.Series(
        100 + np.sin(np.arange(20_000) / 50),
        pd.date_range("2020", periods=20_000, freq="min", name="time"),
        name="last",
    )
    text = "A title\n" + prices.to_csv() + "End of data\n"
    np.testing.assert_allclose(read(text), np.diff(np.log(prices)), atol=1e-14)
    with pytest.raises(jg.InputError, match="Line 10003 has 'oops'"):
        read(text.replace(str(prices.iloc[10_000]), "oops"))


def test_ranges_resampling_percentages_and_time_zones():
    assert read(PLAIN, start="2021-02", end="2021-02").sum() == pytest.approx(
        np.log(PRICES["2021-02-26"] / PRICES["2021-01-29"])
    )
    weekly = np.diff(np.log(PRICES[DATES.day_of_week == 4]))
    np.testing.assert_allclose(read(PLAIN, frequency="weekly"), weekly)
    np.testing.assert_allclose(
        read(pd.Series(RETURNS, DATES[1:]).to_csv(), frequency="weekly")[1:], weekly
    )
    np.testing.assert_allclose(read("r\n" + "".join(f"{100 * x}%\n" for x in RETURNS)), RETURNS)
    hours = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Berlin")
    assert (
        read(PRICES.set_axis(hours).to_csv()).index.tolist() == hours[1:].tz_convert(None).tolist()
    )


MONTHS = "Date,Close\n" + "".join(f"01/{k:02}/2021,{100 + k}\n" for k in range(1, 13))
AMBIGUOUS = {
    "several series": (
        pd.DataFrame({"A": PRICES, "B": PRICES}).to_csv(),
        "A, B. Choose one with column=",
        {"column": "b"},
    ),
    "day or month": (MONTHS, "could swap.*day_first=", {"day_first": True}),
    "decimal or thousands": (
        table("Date;Close", number="{:.0f}", separator=";")
        .replace(";9", ";1,0")
        .replace(";10", ";1,1"),
        "decimal=",
        {"decimal": "."},
    ),
    "one number or two": (
        "".join(f"{x:.4f}\n" for x in RETURNS).replace(".", ","),
        "separator=",
        {"decimal": ","},
    ),
    "kind": ("x\n" + "".join(f"{np.exp(x)}\n" for x in RETURNS), "kind=", {"kind": "returns"}),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguity_names_the_option_that_settles_it(name):
    content, message, options = AMBIGUOUS[name]
    with pytest.raises(jg.InputError, match=message):
        read(content)
    assert len(read(content, **options)) > 10


BROKEN = {
    "is empty": b"\n \n",
    "binary": bytes(range(256)) * 9,
    "web page": "<!DOCTYPE html><html><body>404</body></html>",
    "JSON": '{"error": "limit reached"}',
    "no numbers": "Date,Close\n",
    "archive is truncated": gzip.compress(PLAIN.encode())[:-30],
    "line 61, is cut short": BARS.to_csv()[:-14],
    "Parquet file is truncated": VARIANTS["parquet"][:-50],
    "holds 2 files": zipped("a.csv", "b.csv"),
    "2021-01-05 is on line 3 and again on line 4": PLAIN.replace("2021-01-06", "2021-01-05"),
    "stacked.*from A to B at line 62": pd.concat(
        [PRICES.to_frame().assign(Ticker=x) for x in "AB"]
    ).to_csv(),
    "Line 4 has the price 0": PLAIN.replace(str(PRICES.iloc[2]), "0"),
    "Line 4 has '2021-13-06'": PLAIN.replace("2021-01-06", "2021-13-06"),
    "Line 2 has 'about 0.1'": "r\nabout 0.1\n" + "0.2\n-0.1\n" * 9,
    "Line 2 has 'soon'": PLAIN.replace("2021-01-04", "soon"),
    "Line 4 has 3 fields": PLAIN.replace(str(PRICES.iloc[2]), "1,005.5"),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_refused_with_its_cause(message):
    with pytest.raises(jg.InputError, match=message):
        read(BROKEN[message])


def test_the_size_limit_applies_after_unpacking(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(PLAIN) - 1)
    for content in (PLAIN.encode(), VARIANTS["gzip"], VARIANTS["zip"]):
        (path := tmp_path / "big").write_bytes(content)
        with pytest.raises(jg.InputError, match="more than the limit"):
            jg.read_returns(path)


def test_a_split_gets_a_warning():
    with pytest.warns(jg.JaxgarchWarning, match="line 32.*unadjusted split"):
        read(PRICES.where(np.arange(60) < 30, PRICES / 2).to_csv())


def test_a_panel_keeps_its_tickers_and_a_bad_column_fails_alone():
    closes = pd.DataFrame(
        {
            "AAA": PRICES,
            "LOW": PRICES.where(DATES[5] != DATES),
            "BAD": PRICES.where(DATES[5] != DATES, -1),
        }
    )
    text = pd.concat(
        {"Close": closes, "Volume": closes}, axis=1, names=["Price", "Ticker"]
    ).to_csv()
    for content in (text, closes.to_csv()):
        with pytest.warns(jg.JaxgarchWarning, match="BAD was not read"):
            panel = jg.read_panel(io.StringIO(content))
        assert panel.count().to_dict() == {"AAA": 59, "LOW": 58, "BAD": 0}
        assert panel.LOW.sum() == pytest.approx(RETURNS.sum())
        np.testing.assert_allclose(read(content, column="AAA"), RETURNS)
