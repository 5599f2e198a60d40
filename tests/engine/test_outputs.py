import gzip
import os
import stat
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import call

import jaxgarch as jg
from jaxgarch.engine.outputs import replacing
from jaxgarch.results.tables import write_table

TABLE = pd.DataFrame({"x": [1.5, np.inf]})


def write(path, text="new"):
    with replacing(path) as temporary:
        temporary.write_text(text)


def test_links_are_written_through_and_the_mode_is_kept(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o600)
    (link := tmp_path / "link").symlink_to(real)
    write(link)
    assert (link.is_symlink(), real.read_text()) == (True, "new")
    (tmp_path / "hard").hardlink_to(real)
    write(tmp_path / "hard", "newer")
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("newer", 0o600)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["hard", "link", "real"]


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write(pipe)
    reader.join(10)
    assert (received, pipe.is_fifo()) == (["new"], True)


def test_a_packed_table_has_its_own_name_inside(tmp_path):
    write_table(TABLE, tmp_path / "out.csv.zip")
    assert zipfile.ZipFile(tmp_path / "out.csv.zip").namelist() == ["out.csv"]
    write_table(TABLE, tmp_path / "out.csv.gz")
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).decode() == TABLE.to_csv()


@pytest.mark.parametrize("name", ["out.xls", "out.parquet", "out.xlsx.zip"])
def test_a_name_of_another_format_is_refused_before_any_work(name, prices):
    assert "End the name in .xlsx" in call(f"fit absent.csv --csv {name}", 2).stderr


def test_text_stays_text_in_a_workbook(tmp_path):
    names = ["=1+1", "#N/A", "007", "a\x01b"]
    times = pd.to_datetime(["2024-01-31"] * 4)
    table = pd.DataFrame(
        {"=x": [1.5, np.nan, np.inf, 2], "day": times, "zoned": times.tz_localize("UTC")}, names
    )
    write_table(table.rename_axis("@name"), tmp_path / "out.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows)
    assert [x.value for x in rows[0]] == ["@name", "=x", "day", "zoned"]
    assert [x.value for x in rows[1]] == ["=1+1", 1.5, times[0], "2024-01-31 00:00:00+00:00"]
    assert [(row[0].value, row[1].value) for row in rows[2:]] == [
        ("#N/A", None),
        ("007", "inf"),
        ("a_x0001_b", 2),
    ]
    assert {row[0].data_type for row in rows} == {rows[0][1].data_type} == {"s"}


def test_a_result_and_a_command_write_the_same_table_in_either_format(prices):
    fit = jg.fit(jg.read_returns("prices.csv"), jg.Model(mean="zero"))
    fit.to_csv("own.csv"), fit.to_csv("own.xlsx")
    call("fit prices.csv --mean zero --csv command.xlsx")
    for name in ("own.xlsx", "command.xlsx"):
        pd.testing.assert_frame_equal(pd.read_excel(name), pd.read_csv("own.csv"))


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    jg.save(TABLE, path := tmp_path / "saved")
    whole, refused = path.read_bytes(), 0
    for k in range(len(whole)):
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 1 << k % 8]) + whole[k + 1 :])
        try:
            assert jg.load(path).equals(TABLE)
        except jg.InputError:
            refused += 1
    assert refused > len(whole) / 2
