"""mixzoo fit --scheduler"""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixzoo.cli.options import Reading
from mixzoo.cli.terminal import tell

if TYPE_CHECKING:
    from mixzoo.io import Table
    from mixzoo.io.lazy import LazyTable

REPORTED_ROWS = 20_000


def connect(address: str) -> AbstractContextManager[Any]:
    try:
        import dask
        from dask.distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install mixzoo with its 'dask' extra.") from None
    return dask.config.set(scheduler="threads") if address == "local" else Client(address)


def open_lazily(source: str, reading: Reading) -> "LazyTable":
    from mixzoo.io.lazy import LazyTable
    from mixzoo.io.parsing.options import Choices

    applying = ("labels", "id_column", "categorical", "numeric", "drop")
    for name, value in asdict(reading).items():
        if name not in applying and value != getattr(Reading(), name):
            raise ValueError(f"--{name.replace('_', '-')} does not go with --scheduler.")
    table = LazyTable.open(source, Choices.of(*(getattr(reading, name) for name in applying)))
    tell(f"Read {source}: {table.describe()}")
    return table


def _of_rows(estimator: Any, rows: Any) -> Any:
    view = copy(estimator)
    view.labels_, view.membership_ = estimator.labels_[rows], estimator.membership_[rows]
    return view


def assignment_lines(estimator: Any, table: "LazyTable") -> Iterator[str]:
    """The assignments as CSV, a file of the input at a time."""
    from mixzoo.io.results import assignments, to_csv

    for index, (rows, part) in enumerate(table.tables()):
        frame = assignments(_of_rows(estimator, rows), part)
        yield to_csv(frame).removeprefix(to_csv(frame[:0]) if index else "")


def write_assignments(estimator: Any, table: "LazyTable", path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(assignment_lines(estimator, table))


def reported_sample(estimator: Any, table: "LazyTable") -> tuple[Any, "Table"]:
    """The estimator and the table, both cut down to as many rows as a report can show."""
    import numpy as np
    import pandas as pd

    from mixzoo.io import Table

    total = len(estimator.labels_)
    chosen = np.sort(np.random.default_rng(0).choice(total, min(total, REPORTED_ROWS), replace=False))
    cells: Any = getattr(estimator, "outlying_cells_", None)
    outlying = chosen[:0] if cells is None else np.union1d(estimator.outlying_rows_, cells["row"])
    if len(chosen) < total:
        extra = ", and the outlying ones" if len(outlying) else ""
        message = f"The report and the summary count a random {len(chosen):,} of the {total:,} rows{extra}."
        warnings.warn(message, stacklevel=1)
    chosen = np.union1d(chosen, outlying).astype(int)
    features, ids = [], []
    for rows, part in table.tables():
        own = chosen[(rows.start <= chosen) & (chosen < rows.stop)] - rows.start
        features.append(part.features.iloc[own])
        ids.append(np.asarray(part.ids)[own])
    labels = None if table.labels is None else table.labels[chosen]
    shown = _of_rows(estimator, chosen)
    if len(outlying):
        shown.outlying_rows_ = np.searchsorted(chosen, estimator.outlying_rows_)
        shown.outlying_cells_ = cells.assign(row=np.searchsorted(chosen, cells["row"]))
    return shown, Table(pd.concat(features, ignore_index=True), labels, np.concatenate(ids), table.left_out)
