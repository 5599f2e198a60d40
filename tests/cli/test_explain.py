import json
import math
from pathlib import Path

import pytest
from commands import call

pytestmark = pytest.mark.usefixtures("prices")


def test_it_accounts_for_every_row_of_a_messy_file():
    rows = [f"{day:02}.01.2024;1;1.0{day + day % 3 * 20:02},50" for day in range(31, 0, -1)]
    rows[5], rows[9] = "26.01.2024;1;-", f"\n{rows[9]}"
    Path("messy.csv").write_text("\n".join(["Kurse", "Datum;Volumen;Schluss", *rows, "Quelle: X"]))
    text = " ".join(call("fit messy.csv --explain --start 2024-01-05").stdout.split())
    for fact in (
        "split at ';'",
        "'Schluss', at position 2",
        "2024-01-04 to 2024-01-31, from Datum; sorted oldest first",
        "prices, turned into log returns",
        "2 rows of headings",
        "repeated headers (line 12)",
        "1 row with no value (line 8)",
        "3 rows outside the date range",
        "1 row below the data",
        "26 returns",
        f"30 05.01.2024 | 1.045,50 2024-01-05 1045.5 {math.log(1045.5 / 1024.5):.6g}",
        "3 31.01.2024 | 1.051,50 2024-01-31",
    ):
        assert fact in text


def test_it_leaves_the_json_alone_and_comes_before_a_refusal(b):
    Path("returns.txt").write_text("\n".join(map(str, b[:300])))
    result = call("fit returns.txt --explain --json")
    assert "params" in json.loads(result.stdout)
    assert "they look like percentages" in result.stderr
    assert "none found" in result.stderr
    assert (
        "merged by resampling" in call("rolling prices.csv --explain --frequency monthly", 2).stdout
    )


@pytest.mark.slow
def test_it_explains_every_downloaded_file(data_folder):
    files = [x for x in sorted((data_folder / "wild").iterdir()) if x.name != "expected.csv"]
    assert files
    for path in files:
        # The impossible model stops the command once the file is read.
        shown = call(f"fit {path} --all --explain --arch 99", 2).stdout
        assert shown.count("Column:") == shown.count("as written") > 0, path.name
