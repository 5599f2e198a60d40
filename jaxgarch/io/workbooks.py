"""Excel workbooks, new and old."""

import io
import re
import zipfile

from jaxgarch.errors import InputError
from jaxgarch.io.cells import HEAD_LINES, Cells, from_rows, from_text, signature
from jaxgarch.io.numbers import UNSTORED, is_number
from jaxgarch.wording import keyword

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_BARE_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")

_Sheets = dict[str, list[list[str]]]


def _new_sheets(content: bytes, sheet: str | None, stored: bool) -> tuple[_Sheets, list[str]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)
    sheets = {}
    for page in book.worksheets:
        if sheet == page.title or (sheet is None and page.sheet_state == "visible"):
            page.reset_dimensions()
            rows = page.iter_rows(values_only=True)
            sheets[page.title] = [["" if x is None else str(x) for x in row] for row in rows]
    return sheets, book.sheetnames


def _mark_unstored(sheets: _Sheets, content: bytes, sheet: str | None) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        # A formula whose value is the empty text has the type "str".
        if not any(_BARE_FORMULA.search(re.sub(rb't="str".*?</c>', b"", page)) for page in pages):
            return
    for name, written in _new_sheets(content, sheet, stored=False)[0].items():
        for row, formulas in zip(sheets[name], written, strict=True):
            pairs = zip(row, formulas, strict=True)
            row[:] = [UNSTORED if formula and not cell else cell for cell, formula in pairs]


def _old_sheets(content: bytes, sheet: str | None) -> tuple[_Sheets, list[str]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def text(cell: xlrd.sheet.Cell) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            time = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return str(time.time() if cell.value < 1 else time)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(cell.value).removesuffix(".0" * (cell.ctype == xlrd.XL_CELL_NUMBER))

    sheets = {
        page.name: [list(map(text, row)) for row in page.get_rows()]
        for page in book.sheets()
        if sheet == page.name or (sheet is None and not page.visibility)
    }
    return sheets, book.sheet_names()


def from_workbook(content: bytes, sheet: str | None, decimal: str | None) -> Cells:
    try:
        if content.startswith(OLD_WORKBOOK):
            sheets, names = _old_sheets(content, sheet)
        else:
            sheets, names = _new_sheets(content, sheet, stored=True)
            _mark_unstored(sheets, content, sheet)
    except Exception as error:
        raise InputError(
            f"The workbook is damaged or encrypted ({error}). Save it as .xlsx or .csv."
        ) from None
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
            f"{', '.join(names)}. Choose one with {keyword('sheet')}."
        )
    rows = sheets[filled[0]]
    if not any(any(row[1:]) for row in rows):
        # A CSV opened under another locale lands in the first column.
        return from_text("\n".join(row[0] if row else "" for row in rows), None, decimal)
    width = max(map(len, rows))
    return from_rows([row + [""] * (width - len(row)) for row in rows], True)
