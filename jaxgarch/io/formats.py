"""Choosing a file's format, and the formats whose columns have types: Parquet, Stata and JSON."""

import io
import json
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxgarch.errors import InputError
from jaxgarch.io.cells import Cells, from_text
from jaxgarch.io.source import check_size, decode, is_workbook
from jaxgarch.io.workbooks import OLD_WORKBOOK, from_workbook
from jaxgarch.io.zones import zone_from

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
_STATA_EPOCH = "1960-01-01"


def _as_text(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """None for a column that holds neither numbers, dates nor text."""
    period = (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period"
    if period or getattr(field.type, "extension_name", "") == "pandas.period":
        freq = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"] if period else None
        ordinals = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=freq or field.type.freq)
        column = pa.chunked_array([pa.array(periods.to_timestamp().as_unit("s"))])
    with suppress(pa.ArrowException):
        return column.cast(pa.string()).fill_null("")
    return _local_times(field, column) if pa.types.is_timestamp(field.type) else None


def _local_times(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Times in a zone that Arrow cannot look up, though Python may."""
    if (zone := zone_from(field.type.tz.removeprefix("dateutil/"))) is None:
        raise InputError(
            f"The column {field.name} is in the time zone {field.type.tz!r}, which is not known "
            "here, so its dates cannot be told. Save it with a zone such as UTC, or with none."
        )
    instants = pd.DatetimeIndex(column.cast(pa.timestamp(field.type.unit)).to_numpy(), tz="UTC")
    texts = instants.tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S%z").fillna("")
    return pa.chunked_array([pa.array(list(texts), pa.string())])


def _from_columns(table: pa.Table) -> Cells:
    texts = list(zip(table.column_names, map(_as_text, table.schema, table.columns), strict=True))
    kept = [(name, column) for name, column in texts if column is not None]
    if not len(table) or not kept:
        raise InputError("It is empty.")
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name, _ in kept]
    columns, unread = [x for _, x in kept], tuple(name for name, x in texts if x is None)
    return Cells([names], columns, 1 + np.arange(len(table)), 0, True, unread=unread)


def _from_parquet(content: bytes) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        return _from_columns(file.read())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is truncated or damaged ({error}).") from None


def _labelled(content: bytes, codes: pd.Series) -> pd.Series:
    """The column's labels, if each of its numbers has one of its own, as encoded tickers do."""
    if codes.dtype.kind in "iuf" and 2 * codes.nunique() <= len(codes) and not (codes % 1).any():
        # pandas refuses labels that repeat.
        with suppress(ValueError):
            labels = pd.read_stata(io.BytesIO(content), columns=[codes.name]).iloc[:, 0]
            if all(isinstance(x, str) for x in labels.dropna().unique()):
                return labels.astype(object)
    return codes


def _from_stata(content: bytes) -> Cells:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as file,
        ):
            frame = file.read()
            if file.value_labels():
                frame = pd.DataFrame({name: _labelled(content, x) for name, x in frame.items()})
            table = pa.Table.from_pandas(frame, preserve_index=False)
    except Exception as error:
        raise InputError(f"The Stata file is truncated or damaged ({error}).") from None
    return _from_columns(table)._replace(epoch=_STATA_EPOCH)


def _records_in(document: object) -> list[dict[str, object]]:
    """The longest list of records, which a service often wraps in an object or two."""
    if isinstance(document, list):
        return document if all(isinstance(entry, dict) for entry in document) else []
    if not isinstance(document, dict):
        return []
    found = sorted(map(_records_in, document.values()), key=len)
    if len(found) > 1 and len(found[-2]) > max(20, len(found[-1]) / 4):
        raise InputError("The JSON holds several lists of records. Keep one.")
    return found[-1] if found else []


def _from_json(text: str) -> Cells:
    # Numbers stay as they are written, so that none is rounded.
    parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
    try:
        lines = text.split("\n", 2)
        one_a_line = len(lines) > 2 and all(re.fullmatch(r"\{.*\}\s*", x) for x in lines[:2])
        records = _records_in(
            [parse(x) for x in text.split("\n") if x.strip()] if one_a_line else parse(text)
        )
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"It is JSON that is truncated or damaged ({error}).") from None
    if len(records) < 2:
        raise InputError(
            "It is JSON with no list of records, perhaps a server's error message. jaxgarch reads "
            'records such as [{"date": "2024-01-31", "close": 10.5}, ...].'
        )
    names = dict.fromkeys(name for record in records for name in record)
    columns = {name: [record.get(name) for record in records] for name in names}
    texts = {k: [x if isinstance(x, str) else "" for x in cells] for k, cells in columns.items()}
    return _from_columns(pa.table(texts))


def read_cells(
    content: bytes,
    *,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> list[Cells]:
    """The file's tables: one, or a workbook's sheets, or several that stand side by side."""
    if content.startswith(b"PAR1"):
        return [_from_parquet(content)._replace(form="Parquet")]
    if _STATA.match(content):
        return [_from_stata(content)._replace(form="Stata")]
    if is_workbook(content) or content.startswith(OLD_WORKBOOK):
        return [
            x._replace(form="an Excel workbook") for x in from_workbook(content, sheet, decimal)
        ]
    text = decode(content, encoding)
    if re.match(r"\s*(\{|\[\s*[\[{\]]|\[\n)", text[:2000]):
        return [_from_json(text)._replace(form="JSON records")]
    return from_text(text, separator, decimal)
