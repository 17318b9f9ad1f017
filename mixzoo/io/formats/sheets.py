"""Which worksheet of a workbook holds the table."""

from mixzoo.io.parsing.cells import Kind, kind_of
from mixzoo.io.parsing.messages import listing, warn
from mixzoo.io.parsing.rows import Row

# The rows and columns of each sheet that are looked at.
PREVIEW_SIZE = 100


def choose_sheet(sheet: str | int | None, previews: dict[str, list[Row]], hidden: set[str]) -> str:
    """The title of the sheet that the user names, or of the one that holds a table."""
    return _guess_sheet(previews, hidden) if sheet is None else _find_sheet(sheet, list(previews))


def _guess_sheet(previews: dict[str, list[Row]], hidden: set[str]) -> str:
    used = [
        title for title, rows in previews.items() if title not in hidden and any(r.n_filled for r in rows)
    ]
    if len(used) <= 1:
        return next(iter(used or previews))
    tables = [title for title in used if sum(row.n_filled > 1 for row in previews[title]) > 1]
    if len(tables) > 1:
        tables = [title for title in tables if sum(map(_has_number, previews[title])) > 1]
    if len(tables) != 1:
        raise ValueError(f"The workbook has the sheets {listing(used, most=20)}. Choose one with --sheet.")
    warn(f"Read the sheet {tables[0]!r} of {listing(used)}. Pass --sheet for another.")
    return tables[0]


def _has_number(row: Row) -> bool:
    return Kind.NUMBER in map(kind_of, row.cells)


def _find_sheet(sheet: str | int, titles: list[str]) -> str:
    by_number = {str(number): title for number, title in enumerate(titles, start=1)}
    title = (by_number | {title.casefold(): title for title in titles}).get(str(sheet).casefold())
    if title is None:
        raise ValueError(f"--sheet: there is no sheet {sheet!r} among {listing(titles, most=20)}.")
    return title
