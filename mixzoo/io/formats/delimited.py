"""From the bytes of a CSV or TSV file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from mixzoo.io.formats.signatures import DAMAGE, compression_of
from mixzoo.io.parsing.cells import Cell, Kind, kind_of
from mixzoo.io.parsing.messages import warn
from mixzoo.io.parsing.rows import Row

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# The comma comes last, and so loses a tie, because it is the one that also turns up inside numbers.
_DELIMITERS = "\t;|,"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES = 30
_SAMPLE_CELLS = 50


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Unpack and decode a text file."""
    content = path.read_bytes()
    if compression := compression_of(content[:10]):
        name, opener = compression
        try:
            with opener(io.BytesIO(content)) as file:
                content = file.read()
        except DAMAGE as error:
            raise ValueError(f"The {name} file is damaged or cut short ({error}).") from error
    if _stated_encoding(content, encoding) is None:
        _refuse_binary(content[:2000].decode("latin-1"))
    text = _decode(content, encoding)
    _refuse_binary(text[:2000])
    return io.StringIO(text, newline=None).readlines()


def _refuse_binary(start: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", start)) > 2:
        raise ValueError(
            "This is not a text table, nor in a binary format that mixzoo knows. "
            "Open it in the program that made it, and save the table as CSV or xlsx."
        )


def _stated_encoding(content: bytes, encoding: str | None) -> str | None:
    marked = next((name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks)), None)
    return marked or encoding or _unmarked_utf16(content)


def _decode(content: bytes, encoding: str | None) -> str:
    stated = _stated_encoding(content, encoding)
    try:
        return content.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding: {encoding!r} is not known. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = f"Line {line} is not {stated or 'UTF-8'} text"
    partly_utf8 = not content.decode(errors="ignore").isascii()
    western = content.decode("cp1252", errors="replace")
    if stated or partly_utf8 or "\N{REPLACEMENT CHARACTER}" in western:
        raise ValueError(
            f"{problem}. Name the file's encoding with --encoding or, if it mixes two, fix that line."
        )
    warn(f"{problem}, so the file was read as Windows cp1252. If names look wrong, pass --encoding.")
    return western


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def split_lines(lines: list[str], delimiter: str | None, skip_rows: int) -> tuple[list[Row], str]:
    """Return the rows after the first ``skip_rows`` lines, and the delimiter that split them."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, skip_rows = delimiter or declared[1], max(skip_rows, 1)
    lines = lines[skip_rows:]
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter) if delimiter else _find_delimiter(lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    rows: list[Row] = []
    try:
        for number, cells in enumerate(_split(lines, delimiter), start=skip_rows + 1):
            rows.append(Row(number, list(cells)))
    except csv.Error as error:
        raise _open_quote(skip_rows + len(rows) + 1) from error
    if len(rows) < len(lines):
        _refuse_swallowed_rows(rows, delimiter)
    return rows, delimiter


def split_at_tabs(line: str) -> list[Cell]:
    """For formats in which no cell holds a tab or a line break, so that a lone quotation mark is just text."""
    cells = line.rstrip("\n").split("\t")
    return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        # A hash that stood alone as a cell would push the names of a commented header out of line.
        lines = (re.sub(r"^# +(\S+)", r'"# \1"', line.strip()) + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(lines: list[str]) -> str:
    # Titles and comments gather at the top, so the second half of the file shows the table best.
    lines = [line for line in lines if not line.isspace()]
    sample = lines[len(lines) // 2 :][-_SAMPLE_LINES:]
    sample = [line for line in sample if not line.startswith("# ")]
    best = max(_DELIMITERS, key=lambda delimiter: _fitness(sample, delimiter))
    if _fitness(sample, best) > 0:
        return best
    return " " if _fitness(sample, " ") > 0.5 else ","


def _fitness(lines: list[str], delimiter: str) -> float:
    """From 0 to 1: how evenly a delimiter splits the lines, and how little it leaves unsplit."""
    try:
        rows = [row for line in lines for row in _split([line], delimiter) if len(row) > 1]
    except csv.Error:
        return 0.0
    if not rows:
        return 0.0
    evenness = max(Counter(map(len, rows)).values()) / len(lines)
    cells = [cell for row in rows for cell in row[:_SAMPLE_CELLS]]
    unsplit = sum(not set(cell).isdisjoint(_DELIMITERS) and kind_of(cell) is Kind.TEXT for cell in cells)
    return evenness * (1 - unsplit / (len(cells) + 1))


def _refuse_swallowed_rows(rows: list[Row], delimiter: str) -> None:
    """A quoted cell may hold a line break, but one that holds a whole row comes from a stray quote."""
    width = max(len(row.cells) for row in rows)
    for row in rows:
        for cell in row.cells:
            if isinstance(cell, str) and "\n" in cell and cell.count(delimiter) >= width - 1:
                raise _open_quote(row.number)


def _open_quote(row_number: int) -> ValueError:
    return ValueError(
        f'A quotation mark (") in row {row_number} is not closed, so its cell runs on into the next rows. '
        "Remove it, or check --delimiter."
    )
