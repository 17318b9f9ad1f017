"""Weka's ARFF files."""

import re
from pathlib import Path

import numpy as np

from mixzoo.io.formats.delimited import read_lines
from mixzoo.io.formats.optional import import_reader, reading_as
from mixzoo.io.parsing.grid import Column, Grid, Role, as_cell

_DATE = re.compile(r"""(?i)^(\s*@attribute\s+(?:'[^']*'|"[^"]*"|\S+)\s+)date\b.*""")
# The reader cuts an integer attribute's 2.5 down to 2, where Weka keeps it.
_INTEGER = re.compile(r"(?i)^(\s*@attribute\s.*\s)integer\s*?$")


def read_arff(path: Path, encoding: str | None) -> Grid:
    """Nominal attributes are categories. One that is called class is set aside, to serve as labels."""
    arff = import_reader("arff", "ARFF")
    lines = [_as_the_reader_needs(line) if "@" in line else line for line in read_lines(path, encoding)]
    with reading_as("ARFF"):
        stored = arff.loads("".join(lines))
    columns = []
    for position, (name, kind) in enumerate(stored["attributes"]):
        role = Role.UNSTATED
        if isinstance(kind, list):
            role = Role.ANNOTATION if name.casefold() == "class" else Role.CATEGORIES
        columns.append(
            Column(name, np.array([as_cell(row[position]) for row in stored["data"]], dtype=object), role)
        )
    return Grid(columns, range(1, len(stored["data"]) + 1))


def _as_the_reader_needs(line: str) -> str:
    """It knows no dates, and wants a space, not a tab, after a keyword."""
    line = re.sub(r"(?i)^\s*(@relation|@attribute)\s+", r"\1 ", line)
    return _INTEGER.sub(r"\1real", _DATE.sub(r"\1string", line))
