"""From the rows of a text file or a worksheet to named columns, accounting for every row left out."""

import re

import numpy as np

from mixzoo.io.parsing.cells import Kind, are_whole, as_numbers, as_text, is_blank, kind_of
from mixzoo.io.parsing.grid import Column, Grid, Role
from mixzoo.io.parsing.header import find_start
from mixzoo.io.parsing.messages import count, name_rows, warn
from mixzoo.io.parsing.names import find_name, is_placeholder, may_name_ids
from mixzoo.io.parsing.options import Layout
from mixzoo.io.parsing.rows import Row
from mixzoo.io.parsing.subheaders import count_subheaders

_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|median):?")


def grid_from_rows(all_rows: list[Row], layout: Layout) -> Grid:
    """Find the table among the rows."""
    dropped = set(layout.drop_rows)
    if unknown := dropped.difference(row.number for row in all_rows):
        raise ValueError(f"--drop-rows: the table has no {name_rows(sorted(unknown))}.")
    rows = [row for row in all_rows if row.number not in dropped and not row.is_blank]
    if not rows:
        raise ValueError("The table is empty.")

    start, has_header = find_start(rows, layout)
    if start:
        warn(
            f"Skipped {name_rows([row.number for row in rows[:start]])} above the table, "
            f"starting {rows[0].opening[:40]!r}."
        )
    header = _read_names(rows[start]) if has_header else None
    body = _without_comments(rows[start + has_header :], len(rows[start].cells))
    if not body:
        raise ValueError("The table has a header but no rows of data.")
    if header is not None and layout.header is None and not layout.transpose:
        header, body = _without_subheaders(header, body, layout)
    if header is None and layout.header is None:
        warn(f"Row {body[0].number} was read as data, not as names. If it is the header, pass --header.")
    gaps = [row.number for row in all_rows if body[0].number < row.number < body[-1].number and row.is_blank]
    if gaps:
        warn(f"Skipped blank {name_rows(gaps)}.")
    if not layout.transpose:
        _refuse_summary(body)
    return Grid(_columns(header, body, layout), [row.number for row in body])


def _read_names(row: Row) -> list[str]:
    names = [as_text(cell) for cell in row.cells]
    # numpy.savetxt writes its header as a comment.
    return [names[0].removeprefix("# "), *names[1:]]


def _without_subheaders(header: list[str], body: list[Row], layout: Layout) -> tuple[list[str], list[Row]]:
    """A second header row lends its text to the columns, other than the first, that have no name."""
    extra = body[: count_subheaders(body)]
    # A row that starts with the name of the labels shows a table that needs --transpose, and is told so later.
    if not extra or find_name(layout.labels or "", [row.opening for row in extra if row.opening]):
        return header, body
    warn(
        f"Read {name_rows([row.number for row in extra])}, starting {extra[0].opening[:40]!r}, as part of the "
        "header. If the header is one row only, pass --header; if samples are in columns, --transpose."
    )
    second = [as_text(cell) for cell in extra[0].cells] + [""] * len(header)
    names = [header[0], *(name or other for name, other in zip(header[1:], second[1:], strict=False))]
    return names, body[len(extra) :]


def _without_comments(rows: list[Row], length: int) -> list[Row]:
    """A full row that starts with # is kept, as #12 is a fair name for a sample."""
    comments = {
        row.number
        for row in rows
        if row.starts_with_hash and (row.opening.startswith("# ") or row.n_filled == 1 < length)
    }
    if comments:
        warn(f"Skipped the comment in {name_rows(sorted(comments))}.")
    return [row for row in rows if row.number not in comments]


def _refuse_summary(body: list[Row]) -> None:
    for row in body[-3:]:
        if _SUMMARY.fullmatch(row.opening) and sum(other.opening == row.opening for other in body) == 1:
            raise ValueError(
                f"Row {row.number} starts with {row.opening!r}, so it seems to summarise the others. "
                f"Leave it out with --drop-rows {row.number}, or rename it if it is a sample."
            )


def _columns(header: list[str] | None, body: list[Row], layout: Layout) -> list[Column]:
    if header is None:
        names = [""] * int(np.bincount([len(row.cells) for row in body]).argmax())
    else:
        names = _align_names(header, body, layout)
    cells = np.array(_rectangle(body, names, layout), dtype=object).T
    if header is None:
        used = [column for column in cells if not all(map(is_blank, column))]
        return [Column("", column) for column in used]
    columns = [
        Column(name, column)
        for name, column in zip(names, cells, strict=True)
        if name or not all(map(is_blank, column))
    ]
    if is_placeholder(columns[0].name) and could_name_rows(columns[0].cells):
        columns[0].role = Role.ROW_NAMES
    return columns


def _align_names(header: list[str], body: list[Row], layout: Layout) -> list[str]:
    """Move the names one to the right where R has left out the name of the row names."""
    n_names = max((at + 1 for at, name in enumerate(header) if name), default=0)
    overhanging = sum(len(row.cells) > n_names and not is_blank(row.cells[n_names]) for row in body)
    if not overhanging or not header[0] or any(len(row.cells) <= n_names for row in body):
        return header
    first = np.array([row.cells[0] for row in body], dtype=object)
    if not could_name_rows(first) or find_name(layout.id_column or "", header[:1]):
        return header
    shifted = ["", *header[:n_names]]
    names_first = may_name_ids(header[0]) and kind_of(first[0]) is Kind.TEXT
    if names_first and kind_of(body[0].cells[1]) is Kind.NUMBER:
        return header
    if len(header) == n_names:
        return shifted
    # In a worksheet R's short header looks just like a last column that lacks a name.
    distinct = len(set(first)) == len(first)
    named = kind_of(first[0]) is Kind.TEXT or [as_text(cell) for cell in first[:2]] == ["1", "2"]
    if overhanging < len(body) / 2 or not (distinct and named) or names_first:
        return header
    warn(
        "The header has one name too few, so the first column was read as row names, as R writes them. "
        f"If that column is {header[0]!r}, pass --id {header[0]!r}."
    )
    return shifted


def could_name_rows(cells: np.ndarray) -> bool:
    values, is_text = as_numbers(cells, ".")
    return bool(is_text.any()) or (are_whole(values) and len(np.unique(values)) == len(values))


def _rectangle(body: list[Row], names: list[str], layout: Layout) -> list[list]:
    """Rows may end in extra blanks, and may stop short of unnamed columns and of a last column of labels."""
    width = len(names)
    needed = max((at + 1 for at, name in enumerate(names) if name), default=width)
    if layout.labels and find_name(layout.labels, names[needed - 1 : needed]):
        needed -= 1
    for row in body:
        if len(row.cells) < needed or not all(map(is_blank, row.cells[width:])):
            raise ValueError(
                f"Row {row.number}, starting {row.opening[:40]!r}, has {count(len(row.cells), 'cell')} where "
                f"the table has {count(width, 'column')}. Correct it, leave it out with --drop-rows "
                f"{row.number}, or check --delimiter and --skip-rows."
            )
    return [row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width] for row in body]
