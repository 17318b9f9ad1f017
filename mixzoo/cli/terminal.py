"""Printing. Results go to standard output, everything else to standard error."""

import math
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# A label or column name could otherwise move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _plain(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)


def show(text: str) -> None:
    print(_plain(text))


def show_csv(text: str) -> None:
    """A pipe or file gets exactly what --out would write. A terminal gets no control characters."""
    if sys.stdout.isatty():
        show(text.removesuffix("\n"))
    else:
        # Line by line, as one large write to a closed pipe can end short without an error.
        sys.stdout.buffer.writelines(text.encode(errors="replace").splitlines(keepends=True))
        sys.stdout.buffer.flush()


def tell(text: str) -> None:
    print(_plain(text), file=sys.stderr)


def show_table(table: "pd.DataFrame", decimals: Mapping[str, int]) -> None:
    """Print a table with its index as the first column, and a dash where a figure does not apply."""
    shown = table.astype(object)
    for name in table.columns.intersection(list(decimals)):
        shown[name] = ["-" if math.isnan(value) else f"{value:.{decimals[name]}f}" for value in table[name]]
    show(shown.reset_index().to_string(index=False))
