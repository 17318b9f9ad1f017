"""From an xlsx workbook to the rows of one worksheet."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mixzoo.io.formats.optional import import_reader, reading_as
from mixzoo.io.formats.sheets import PREVIEW_SIZE, choose_sheet
from mixzoo.io.parsing.grid import as_cell
from mixzoo.io.parsing.rows import Row


def read_worksheet(path: Path, sheet: str | int | None, skip_rows: int) -> list[Row]:
    """Return the rows after the first ``skip_rows``, all of one length."""
    with _open(path, results=False) as book:
        previews = {page.title: _preview(page) for page in book.worksheets}
        hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
    title = choose_sheet(sheet, previews, hidden)

    stored = _stored_cells(path, title, results=False)
    formulas = [cell for row in stored[skip_rows:] for cell in row if cell.data_type == "f"]
    if formulas:
        stored = _stored_cells(path, title, results=True)
        for formula in formulas:
            result = stored[formula.row - 1][formula.column - 1]
            # A formula whose result is empty text has the type of text.
            if result.value is None and result.data_type == "n":
                raise ValueError(
                    f"The formula in cell {formula.coordinate} has never been computed. "
                    "Open the workbook in a spreadsheet program and save it."
                )
    width = max(map(len, stored), default=0)
    return [
        Row(number, [as_cell(cell.value) for cell in row] + [""] * (width - len(row)))
        for number, row in enumerate(stored[skip_rows:], start=skip_rows + 1)
    ]


@contextmanager
def _open(path: Path, *, results: bool) -> Iterator[Any]:
    openpyxl = import_reader("openpyxl", "xlsx")
    with path.open("rb") as file, reading_as("xlsx"), warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as book:
            yield book


def _stored_cells(path: Path, title: str, *, results: bool) -> list[tuple[Any, ...]]:
    with _open(path, results=results) as book:
        page = book[title]
        # Some programs record too small a size, and openpyxl would stop there.
        page.reset_dimensions()
        return list(page.iter_rows())


def _preview(page: Any) -> list[Row]:
    rows = page.iter_rows(max_row=PREVIEW_SIZE, max_col=PREVIEW_SIZE, values_only=True)
    return [Row(number, list(map(as_cell, row))) for number, row in enumerate(rows, start=1)]
