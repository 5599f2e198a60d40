"""Excel workbooks, new and old."""

import io
import re
import zipfile
from functools import partial
from typing import NamedTuple

from jaxgarch.errors import InputError
from jaxgarch.io.cells import EXCEL_EPOCH, HEAD_LINES, Cells, from_text, tables_in
from jaxgarch.io.dates import is_date
from jaxgarch.io.numbers import UNSTORED, is_number
from jaxgarch.wording import keyword

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_BARE_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")

_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')

_MAC_EPOCH = "1904-01-01"
# Strict Open XML is the usual format under other namespaces.
_STRICT = b"http://purl.oclc.org/ooxml/"
_OPEN_XML = b"http://schemas.openxmlformats.org/"
_USUAL = {
    b"spreadsheetml/main": _OPEN_XML + b"spreadsheetml/2006/main",
    b"officeDocument/relationships": _OPEN_XML + b"officeDocument/2006/relationships",
}
# A small sheet beside a large one counts as data if it has this many dated rows.
_FEWEST_DATED = 10

_Sheets = dict[str, list[list[str]]]


class Workbook(NamedTuple):
    """The rows of the chosen or visible sheets, and the names of all."""

    sheets: _Sheets
    names: list[str]
    epoch: str


def _transitional(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(_STRICT in archive.read(x) for x in archive.namelist() if x.endswith(".rels")):
            return content
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as usual:
            for name in archive.namelist():
                part = archive.read(name)
                for strict, address in _USUAL.items():
                    part = part.replace(_STRICT + strict, address)
                usual.writestr(name, part)
    return buffer.getvalue()


def _fill_merged(rows: list[list[str]], column: int, first: int, stop: int) -> None:
    """A ticker or a date that is merged down a column is stored in its first row only."""
    if first < len(rows) and column < len(rows[first]):
        for row in rows[first + 1 : stop]:
            if column < len(row) and not row[column]:
                row[column] = rows[first][column]


def _new_sheets(content: bytes, sheet: str | None, stored: bool) -> Workbook:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import column_index_from_string

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=stored)
    reader.read()
    book, sheets = reader.wb, {}
    paths = {page.name: link.target for page, link in reader.parser.find_sheets()}
    for page in book.worksheets:
        if sheet == page.title or (sheet is None and page.sheet_state == "visible"):
            page.reset_dimensions()
            rows = page.iter_rows(values_only=True)
            sheets[page.title] = [["" if x is None else str(x) for x in row] for row in rows]
            # A read-only sheet has no list of its merged cells.
            for name, first, last in _MERGED_DOWN.findall(reader.archive.read(paths[page.title])):
                column = column_index_from_string(name.decode()) - 1
                _fill_merged(sheets[page.title], column, int(first) - 1, int(last))
    return Workbook(sheets, book.sheetnames, _MAC_EPOCH if book.epoch.year == 1904 else EXCEL_EPOCH)


def _mark_unstored(sheets: _Sheets, content: bytes, sheet: str | None) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        # A formula whose value is the empty text has the type "str".
        if not any(_BARE_FORMULA.search(re.sub(rb't="str".*?</c>', b"", page)) for page in pages):
            return
    for name, written in _new_sheets(content, sheet, stored=False).sheets.items():
        for row, formulas in zip(sheets[name], written, strict=True):
            pairs = zip(row, formulas, strict=True)
            row[:] = [UNSTORED if formula and not cell else cell for cell, formula in pairs]


def _old_sheets(content: bytes, sheet: str | None) -> Workbook:
    import xlrd

    opened = partial(xlrd.open_workbook, file_contents=content, logfile=io.StringIO())
    try:
        book = opened(formatting_info=True)
    except Exception:
        # Only the merged cells need the formats, which some programs write wrongly.
        book = opened()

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
    for name, rows in sheets.items():
        for first, stop, left, right in book.sheet_by_name(name).merged_cells:
            if right == left + 1:
                _fill_merged(rows, left, first, stop)
    return Workbook(sheets, book.sheet_names(), _MAC_EPOCH if book.datemode else EXCEL_EPOCH)


def open_book(content: bytes, sheet: str | None) -> Workbook:
    try:
        if content.startswith(OLD_WORKBOOK):
            return _old_sheets(content, sheet)
        book = _new_sheets(content := _transitional(content), sheet, stored=True)
        _mark_unstored(book.sheets, content, sheet)
    except Exception as error:
        raise InputError(
            f"The workbook is damaged or encrypted ({error}). Save it as .xlsx or .csv."
        ) from None
    return book


def _sheets_of_data(book: Workbook) -> list[str]:
    def is_dated(row: list[str]) -> bool:
        return any(is_date(part) for cell in row[:2] for part in re.split("[,;]", cell))

    heads = {name: rows[:HEAD_LINES] for name, rows in book.sheets.items()}
    sizes = {
        k: sum(any(map(is_number, x)) or is_dated(x) for x in rows) for k, rows in heads.items()
    }
    return [
        name
        for name, size in sizes.items()
        if size > max(sizes.values()) / 4 or sum(map(is_dated, heads[name])) >= _FEWEST_DATED
    ]


def _tables_of(rows: list[list[str]], decimal: str | None) -> list[Cells]:
    if not any(any(row[1:]) for row in rows):
        # A CSV opened under another locale lands in the first column.
        return from_text("\n".join(row[0] if row else "" for row in rows), None, decimal)
    width = max(map(len, rows))
    return tables_in([row + [""] * (width - len(row)) for row in rows], True)


def from_workbook(content: bytes, sheet: str | None, decimal: str | None) -> list[Cells]:
    book, found = open_book(content, sheet), list[Cells]()
    if not (filled := _sheets_of_data(book)):
        which = "no sheet" if sheet is None else f"no sheet {sheet!r}"
        raise InputError(
            f"The workbook has {which} with data. Its sheets are "
            f"{', '.join(book.names) or 'unreadable'}. Choose one with {keyword('sheet')}, or save "
            "it as .csv."
        )
    unread = tuple(f"the sheet {x}" for x in book.names if x not in filled and sheet is None)
    for name in filled:
        try:
            tables = _tables_of(book.sheets[name], decimal)
        except InputError as error:
            if len(filled) == 1:
                raise
            raise InputError(
                f"In the sheet {name}: {error} Or choose one with {keyword('sheet')}."
            ) from None
        found += [
            x._replace(title=x.title or name, epoch=book.epoch, unread=(*x.unread, *unread))
            for x in tables
        ]
    return found
