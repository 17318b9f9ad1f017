"""Cells that hold a number and its unit, such as 30.1 mm, 12% or $5."""

import re
from typing import NamedTuple

import numpy as np

from mixzoo.io.parsing.cells import Cell, Kind, as_text, kind_of

_NUMBER = r"[-+\N{MINUS SIGN}]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_AFTER = re.compile(rf"({_NUMBER})(\s*)((?:[^\W\d_]|[%°$€£¥‰])[^\s,;]{{0,11}})")
_BEFORE = re.compile(rf"([-+]?)([$€£¥])\s*({_NUMBER})")
# Without a space only these count, since 3a, 12_at and 1st are names. Single capitals mark too many samples.
_KNOWN = re.compile(
    r"(?:[%‰$€£¥°]|°[CF]|[kcmnuµμ]m|[kmnuµμ]g|[dmuµμ][lL]|[mnuµμ](?:s|M|V|mol)|[kMG]?Hz|[km]?Pa|kDa|[kM]?bp|mmHg"
    r"|kcal|ppm|bpm|mph|lbs?|oz|ft|min|sec|hrs?|yrs?|(?:hour|day|week|month|year)s?|[mgh])(?:[/^²³].*)?"
)
_MONTH = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?")


class Quantity(NamedTuple):
    number: str
    unit: str


def split_quantity(cell: Cell) -> Quantity | None:
    text = as_text(cell)
    if match := _BEFORE.fullmatch(text):
        return Quantity(match[1] + match[3], match[2])
    match = _AFTER.fullmatch(text)
    if match is None or not (match[2] or is_known_unit(match[3])) or _MONTH.fullmatch(match[3]):
        return None
    return Quantity(match[1], match[3])


def is_known_unit(unit: str) -> bool:
    return bool(_KNOWN.fullmatch(unit))


def without_unit(cells: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The bare numbers and their unit, if every cell that is not missing has the same one."""
    numbers, unit = np.full(len(cells), "", dtype=object), None
    for row, cell in enumerate(cells):
        if (kind := kind_of(cell)) is Kind.MISSING:
            continue
        quantity = split_quantity(cell) if kind is Kind.TEXT else None
        if quantity is None or _singular(quantity.unit) != _singular(unit or quantity.unit):
            return None
        numbers[row], unit = quantity
    return None if unit is None else (numbers, unit)


def _singular(unit: str) -> str:
    """'years' is 'year', but 'ms' is not 'm'."""
    return unit.removesuffix("s") if len(unit) > 2 else unit
