"""From a path or a built-in name to a table."""

from pathlib import Path

import numpy as np
import pandas as pd

from mixzoo.io.datasets import CLASS_COLUMN, DATASETS, fetch_dataset
from mixzoo.io.messages import listing
from mixzoo.io.table import Table


def read_table(source: str | Path, *, labels: str | None = None) -> Table:
    """Read a CSV file or a built-in data set, with the labels in the column ``labels``."""
    built_in = source in DATASETS
    frame = fetch_dataset(str(source)) if built_in else pd.read_csv(source)
    given, left_out = None, {}
    if labels is not None:
        if labels not in frame:
            raise ValueError(f"--labels: there is no column {labels!r} among {listing(frame.columns)}.")
        column = frame.pop(labels).astype(object)
        given = np.where(column.isna(), None, column)
    elif built_in:
        left_out[CLASS_COLUMN] = f"the true labels; --labels {CLASS_COLUMN} uses them"
    left_out = dict.fromkeys(frame.select_dtypes(object), "text") | left_out
    frame = frame.drop(columns=list(left_out))
    features = frame.astype(dict.fromkeys(frame.select_dtypes("number"), float))
    return Table(features, given, None, left_out)


def load_dataset(name: str) -> Table:
    """Load a built-in data set with its true labels."""
    return read_table(name, labels=CLASS_COLUMN)
