"""What one cell says: nothing, a number or text."""

import math
import re
import string
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum
from itertools import islice

import numpy as np

Cell = str | float | int

MISSING = frozenset(
    {"", "?", "NA", "na", "N/A", "n/a", "n.a.", "#N/A", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null"}
)
# Among words these can be values, as in the categories "+" and "-", or "none" and "mild".
_MISSING_AMONG_NUMBERS = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "none", "missing"})
_NO_NUMBER_STARTS = frozenset(string.ascii_letters) - frozenset("iInN")
_AS_NAN = dict.fromkeys(MISSING, "nan")
_INVISIBLE = dict.fromkeys(map(ord, "\0\N{ZERO WIDTH SPACE}\N{BYTE ORDER MARK}"))


def _number_pattern(decimal: str, thousands: str) -> str:
    digits = rf"[1-9]\d{{0,2}}(?:[{thousands}' \N{{NO-BREAK SPACE}}\N{{NARROW NO-BREAK SPACE}}]\d{{3}})+|\d+"
    return rf"[-+\N{{MINUS SIGN}}]?(?:(?:{digits})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBER = {".": re.compile(_number_pattern(".", ",")), ",": re.compile(_number_pattern(",", "."))}
_THOUSANDS = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_ONLY_WITH = {
    mark: re.compile(rf"^ *(?!{_NUMBER[other].pattern} *$){_NUMBER[mark].pattern} *$", re.MULTILINE)
    for mark, other in (".,", ",.")
}
_EITHER_WAY = {mark: re.compile(rf"^ *[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$", re.MULTILINE) for mark in ".,"}


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    TEXT = "text"


def as_text(cell: Cell) -> str:
    """The cell as trimmed text, with one spelling for accents and no ".0" after a stored whole number."""
    if isinstance(cell, str):
        if cell.isascii() and "\0" not in cell:
            return cell.strip()
        return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else str(int(cell) if cell.is_integer() else cell)
    return str(cell)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_missing(cell: Cell) -> bool:
    return as_text(cell) in MISSING


def as_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, or None if it is text."""
    if not isinstance(cell, str):
        return float(cell)
    # Python would read the name 12_3 as 123.
    if "_" not in cell and cell[:1] not in _NO_NUMBER_STARTS and (decimal == "." or "." not in cell):
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    text = as_text(cell)
    if text in MISSING or text.casefold() in _MISSING_AMONG_NUMBERS:
        return math.nan
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return float(text.translate(_THOUSANDS[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def as_any_number(cell: Cell) -> float | None:
    """As ``as_number``, for use before the decimal mark is known."""
    number = as_number(cell, ".")
    return as_number(cell, ",") if number is None else number


def kind_of(cell: Cell) -> Kind:
    number = as_any_number(cell)
    if number is None:
        return Kind.TEXT
    return Kind.MISSING if math.isnan(number) else Kind.NUMBER


def as_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' values, with NaN for both missing cells and text, and the mask of the text."""
    if cells.dtype != object:
        return np.asarray(cells, dtype=np.float64), np.zeros(len(cells), dtype=bool)
    with suppress(TypeError, ValueError):
        return _plain_numbers(cells.tolist(), decimal), np.zeros(len(cells), dtype=bool)
    written = cells.tolist()
    known = {cell: as_number(cell, decimal) for cell in set(written)}
    numbers = [known[cell] for cell in written]
    return np.array(numbers, dtype=np.float64), np.array([number is None for number in numbers], dtype=bool)


def _plain_numbers(cells: list[str], decimal: str) -> np.ndarray:
    """Convert a tidy column of text with no Python call per cell, or raise ValueError or TypeError."""
    text = "\n".join(cells)
    if "_" in text or (decimal == "," and "." in text) or text.count("\n") >= len(cells):
        raise ValueError("The cells must be read one by one.")
    cells = text.replace(decimal, ".").split("\n")
    return np.fromiter(map(float, map(_AS_NAN.get, cells, cells)), dtype=np.float64, count=len(cells))


def are_whole(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return bool(np.isfinite(present).all() and (present == np.round(present)).all())


def find_decimal_mark(columns: Iterable[np.ndarray], *, expect_comma: bool) -> tuple[str, str | None]:
    """Choose the decimal mark that most of the unambiguous numbers use.

    Also returns a cell such as 1,234 whose mark is thereby taken to separate thousands, if there is one.
    ``expect_comma`` denies the point its benefit of the doubt.
    """
    text = "\n".join(_written(cells) for cells in columns if cells.dtype == object)
    if "," not in text and not expect_comma:
        return ".", None
    votes = {
        mark: sum(1 for _ in islice(pattern.finditer(text), 1000)) if mark in text else 0
        for mark, pattern in _ONLY_WITH.items()
    }
    if not any(votes.values()):
        doubt = _EITHER_WAY[","].search(text) or (_EITHER_WAY["."].search(text) if expect_comma else None)
        if doubt:
            raise ValueError(
                f"The mark in {doubt[0].strip()!r} could separate decimals or thousands. "
                "Name the decimal mark: --decimal ',' or --decimal '.'."
            )
    decimal, thousands = ",." if votes[","] > votes["."] else ".,"
    grouped = _EITHER_WAY[thousands].search(text) if thousands in text else None
    return decimal, grouped[0].strip() if grouped else None


def _written(cells: np.ndarray) -> str:
    with suppress(TypeError):
        return "\n".join(cells.tolist())
    return "\n".join([cell for cell in cells.tolist() if isinstance(cell, str)])
