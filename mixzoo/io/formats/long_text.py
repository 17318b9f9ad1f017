"""Long text files, whose numbers Arrow parses.

The general reader sees the top and the bottom of the file, and finds the table and its columns there. Arrow then reads
the body. Wherever that is anything but plain, this module gives up, and the general reader takes the whole file. So
both give the same table, warnings and errors.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mixzoo.io.formats.delimited import split_lines
from mixzoo.io.formats.signatures import compression_of
from mixzoo.io.parsing.body import could_name_rows, grid_from_rows
from mixzoo.io.parsing.cells import MISSING, are_whole, as_numbers, find_decimal_mark
from mixzoo.io.parsing.grid import Column, Grid, Role
from mixzoo.io.parsing.options import Layout
from mixzoo.io.parsing.rows import Row
from mixzoo.runtime.progress import task

# The general reader looks at no more rows than these at either end.
TOP_LINES, BOTTOM_LINES = 1300, 60
LEAST_LINES = 4000
BLOCK_BYTES = 2**23
# Text that the general reader would read otherwise than Arrow, or warn of.
_ODD_TEXT = r"^[ #]|[\n\r\x00]"


class _NotPlainError(ValueError):
    """The file needs the general reader."""


def read_long_text(path: Path, layout: Layout) -> Grid | None:
    """The file's grid, or None if it is short or not plain."""
    if not path.is_file() or layout.encoding is not None or path.stat().st_size < 2 * LEAST_LINES:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ends = _Ends.of(path, layout)
            columns, places, decimal = _read_body(path, ends, layout)
    except ValueError:
        return None
    # Only now is it certain that the warnings about the ends hold.
    grid_from_rows(ends.rows, layout)
    return Grid(columns, places, expect_decimal_comma=ends.delimiter == ";", decimal=decimal)


@dataclass(frozen=True)
class _Ends:
    """The rows at the top and the bottom of a file."""

    rows: list[Row]
    delimiter: str
    offsets: dict[int, int]  # the byte at which each of these rows starts, and the row after the last

    @classmethod
    def of(cls, path: Path, layout: Layout) -> "_Ends":
        size = path.stat().st_size
        with path.open("rb") as file:
            if compression_of(file.read(10)):
                raise _NotPlainError
            file.seek(0)
            top = list(islice(file, layout.skip_rows + TOP_LINES))
            blocks = iter(partial(file.read, BLOCK_BYTES), b"")
            n_lines = len(top) + sum(
                int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) for block in blocks
            )
            if n_lines < layout.skip_rows + LEAST_LINES:
                raise _NotPlainError
            file.seek(max(0, size - 2 * BOTTOM_LINES * max(map(len, top))))
            bottom = file.readlines()[1:][-BOTTOM_LINES:]
        if len(bottom) < BOTTOM_LINES:
            raise _NotPlainError
        n_lines += not bottom[-1].endswith(b"\n")

        text = b"".join(top + bottom).decode("utf-8-sig").replace("\r\n", "\n")
        lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
        rows, delimiter = split_lines(lines, layout.delimiter, layout.skip_rows)
        if re.search(r"[\r\x00-\x08\x0e-\x1a]", text) or rows[-1].number != len(lines):
            raise _NotPlainError
        skipped = n_lines - len(lines)
        rows = [Row(number + skipped * (number > len(top)), cells) for number, cells in rows]
        offsets = dict(enumerate(np.cumsum([0, *map(len, top)]).tolist(), 1))
        from_end = np.cumsum([0, *map(len, reversed(bottom))]).tolist()
        return cls(
            rows, delimiter, offsets | {n_lines + 1 - at: size - left for at, left in enumerate(from_end)}
        )


def _read_body(path: Path, ends: _Ends, layout: Layout) -> tuple[list[Column], range, str]:
    sample = grid_from_rows(ends.rows, layout)
    places = range(int(sample.places[0]), int(sample.places[-1]) + 1)
    inside = [row for row in ends.rows if row.number in places]
    is_unbroken = [row.number for row in inside] == list(sample.places) and inside[0].number < inside[
        -1
    ].number
    if (
        not is_unbroken
        or len(sample.places) < TOP_LINES // 4
        or any(len(row.cells) != len(sample.columns) for row in inside)
    ):
        raise _NotPlainError
    if places[0] > layout.skip_rows + TOP_LINES or len(places) < LEAST_LINES // 2:
        raise _NotPlainError

    cells = [column.cells for column in sample.columns]
    decimal = find_decimal_mark(cells, expect_comma=ends.delimiter == ";")[0]
    if layout.decimal not in (None, decimal):
        raise _NotPlainError
    body = _Body(
        path, ends.offsets[places.start], ends.offsets[places.stop], len(places), len(cells), ends.delimiter
    )
    kinds = [_kind(each, decimal) for each in cells]
    columns = []
    for position, (column, read) in enumerate(zip(sample.columns, body.read(kinds, decimal), strict=True)):
        spelled = None if read.dtype == object else partial(body.spelled, position)
        columns.append(Column(column.name, read, column.role, spelled=spelled))
    if columns[0].role is Role.ROW_NAMES and kinds[0] != "text" and not could_name_rows(columns[0].cells):
        raise _NotPlainError

    # The text further down must not cast doubt on the decimal mark.
    texts = [column.cells for column in columns if column.cells.dtype == object]
    if find_decimal_mark(cells + texts, expect_comma=ends.delimiter == ";") != (decimal, None):
        raise _NotPlainError
    return columns, places, decimal


def _kind(cells: np.ndarray, decimal: str) -> str:
    """Whether a column starts as "fractions", as "whole" numbers, or as "text", which is all else."""
    present = [cell for cell in cells.tolist() if cell not in MISSING]
    plain = re.compile(rf" *-?(?:0|[1-9]\d*)(?:[{decimal}]\d+)?(?:[eE][-+]?\d+)?")
    if not present or not all(map(plain.fullmatch, present)):
        return "text"
    return "whole" if are_whole(as_numbers(cells, decimal)[0]) else "fractions"


@dataclass(frozen=True)
class _Body:
    path: Path
    start: int  # in bytes
    stop: int
    n_rows: int
    n_columns: int
    delimiter: str

    def read(self, kinds: list[str], decimal: str) -> list[np.ndarray]:
        import pyarrow.compute as pc

        columns = [np.empty(self.n_rows, object if kind == "text" else np.float64) for kind in kinds]
        done = 0
        with task("Parsing rows", self.n_rows) as report:
            for table in self._tables(dict(enumerate(kinds)), decimal):
                if done + len(table) > self.n_rows:
                    raise _NotPlainError
                is_empty = np.ones(len(table), dtype=bool)
                for column, kind, cells in zip(columns, kinds, table.columns, strict=True):
                    own = column[done : done + len(table)]
                    if kind == "text":
                        own[:] = self._texts(cells)
                        if is_empty.any():
                            is_empty &= pc.equal(pc.utf8_trim_whitespace(cells), "").to_numpy()
                        continue
                    numbers = self._whole_numbers(cells, decimal) if kind == "whole" else cells
                    own[:] = numbers.to_numpy()
                    is_empty &= np.isnan(own)
                    # Arrow reads more words as numbers than mean a missing cell.
                    if np.count_nonzero(~np.isfinite(own)) > numbers.null_count:
                        raise _NotPlainError
                if is_empty.any():
                    raise _NotPlainError
                report(done := done + len(table))
        if done != self.n_rows:
            raise _NotPlainError
        return columns

    def spelled(self, position: int) -> list[str]:
        """A column's cells as the file has them."""
        return [
            cell.lstrip(" ")
            for table in self._tables({position: "text"}, ".")
            for cell in table[0].to_pylist()
        ]

    def _missing(self) -> list[str]:
        """Between spaces there is no blank cell."""
        return sorted(MISSING - {""} if self.delimiter == " " else MISSING)

    def _tables(self, kinds: dict[int, str], decimal: str) -> Iterator[Any]:
        """Arrow's errors are ValueErrors."""
        import pyarrow as pa
        from pyarrow import csv

        types = {str(at): pa.float64() if kind == "fractions" else pa.string() for at, kind in kinds.items()}
        options = (
            csv.ReadOptions(column_names=[str(at) for at in range(self.n_columns)]),
            csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types,
                null_values=self._missing(),
                decimal_point=decimal,
                include_columns=list(types),
            ),
        )
        with self.path.open("rb") as file:
            file.seek(self.start)
            while (left := self.stop - file.tell()) > 0:
                block = file.read(min(left, BLOCK_BYTES))
                if not block:
                    raise _NotPlainError
                yield csv.read_csv(
                    pa.BufferReader(block + file.readline() if left > len(block) else block), *options
                )

    def _texts(self, cells: Any) -> np.ndarray:
        """Equal texts share one object."""
        import pyarrow.compute as pc

        coded = cells.combine_chunks().dictionary_encode()
        odd = _ODD_TEXT + "|^$" if self.delimiter == " " else _ODD_TEXT
        if pc.any(pc.match_substring_regex(coded.dictionary, odd)).as_py():
            raise _NotPlainError
        return coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]

    def _whole_numbers(self, cells: Any, decimal: str) -> Any:
        """They are read as text first, since a single 007 would make the column one of codes."""
        import pyarrow as pa
        import pyarrow.compute as pc

        coded = cells.combine_chunks().dictionary_encode()
        distinct = coded.dictionary
        odd = r"^ *0\d|[^-+0-9eE ,.]" if decimal == "." else r"^ *0\d|[^-+0-9eE ,]"
        distinct = pc.if_else(pc.is_in(distinct, pa.array(self._missing())), None, distinct)
        if pc.any(pc.match_substring_regex(distinct, odd)).as_py():
            raise _NotPlainError
        numbers = pc.replace_substring(pc.utf8_ltrim(distinct, " "), decimal, ".").cast(pa.float64())
        return pa.chunked_array([numbers.take(coded.indices)])
