"""From an Excel 97-2003 workbook to the rows of one worksheet."""

import io
from pathlib import Path
from typing import Any

from mixzoo.io.formats.optional import import_reader, reading_as
from mixzoo.io.formats.sheets import PREVIEW_SIZE, choose_sheet
from mixzoo.io.parsing.cells import Cell
from mixzoo.io.parsing.grid import as_cell
from mixzoo.io.parsing.rows import Row


def read_xls(path: Path, sheet: str | int | None, skip_rows: int) -> list[Row]:
    """Return the rows after the first ``skip_rows``, all of one length."""
    xlrd = import_reader("xlrd", "xls")
    with reading_as("xls"):
        # Its remarks would go to standard output, among the results.
        book = xlrd.open_workbook(path, logfile=io.StringIO())

    def content(cell: Any) -> Cell:
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                return as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
            case xlrd.XL_CELL_BOOLEAN:
                return as_cell(bool(cell.value))
            case xlrd.XL_CELL_ERROR:
                return as_cell(xlrd.error_text_from_code[cell.value])
        return as_cell(cell.value)

    def rows(page: Any, start: int, most: int | None) -> list[Row]:
        with reading_as("xls"):
            return [
                Row(at + 1, list(map(content, page.row(at)[:most]))) for at in range(start, page.nrows)[:most]
            ]

    previews = {page.name: rows(page, 0, PREVIEW_SIZE) for page in book.sheets()}
    hidden = {page.name for page in book.sheets() if page.visibility}
    return rows(book.sheet_by_name(choose_sheet(sheet, previews, hidden)), skip_rows, None)
