"""Choosing a file's format, and the formats that are not text: workbooks and Parquet."""

import io
import re

import numpy as np
import pyarrow as pa

from jaxgarch.errors import InputError
from jaxgarch.io.cells import HEAD_LINES, Cells, from_rows, from_text, signature
from jaxgarch.io.numbers import is_number
from jaxgarch.io.source import check_size, decode, is_workbook


def _from_workbook(content: bytes, sheet: str | None, decimal: str | None) -> Cells:
    import openpyxl

    def text(value: object) -> str:
        return "" if value is None else str(value)

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet == page.title or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()
                sheets[page.title] = [
                    list(map(text, row)) for row in page.iter_rows(values_only=True)
                ]
    except Exception as error:
        raise InputError(f"The workbook is damaged ({error}).") from None
    sizes = {
        name: sum(
            any(map(is_number, row))
            or any(signature(re.split("[,;]", x))[0] is not None for x in row[:1])
            for row in rows[:HEAD_LINES]
        )
        for name, rows in sheets.items()
    }
    filled = [name for name, size in sizes.items() if size > max(sizes.values()) / 4]
    if len(filled) != 1:
        raise InputError(
            f"The workbook has {len(filled)} matching sheets of data among "
            f"{', '.join(book.sheetnames)}. Choose one with sheet= (--sheet)."
        )
    rows = sheets[filled[0]]
    if not any(any(row[1:]) for row in rows):
        # A CSV opened under another locale lands in the first column.
        return from_text("\n".join(row[0] if row else "" for row in rows), None, decimal)
    width = max(map(len, rows))
    return from_rows([row + [""] * (width - len(row)) for row in rows], True)


def _from_parquet(content: bytes) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is truncated or damaged ({error}).") from None
    flat = [k for k, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    if not len(table) or not flat:
        raise InputError("It is empty.")
    names = [re.sub(r"^__index_level_\d+__$", "", table.column_names[k]) for k in flat]
    columns = [table.column(k).cast(pa.string()).fill_null("") for k in flat]
    return Cells([names], columns, 1 + np.arange(len(table)), 0, True)


def read_cells(
    content: bytes,
    *,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Cells:
    if content.startswith(b"PAR1"):
        return _from_parquet(content)
    if is_workbook(content):
        return _from_workbook(content, sheet, decimal)
    return from_text(decode(content, encoding), separator, decimal)
