"""From BayesianMixture's ``emission`` and the table's dtypes to the kind of each column."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixzoo.data.columns import Columns, as_frame
from mixzoo.estimators.inputs.validation import check_choice
from mixzoo.guides.emissions import Emission

KINDS = ("auto", "gaussian", "student", "noise", "categorical", "multinomial", "poisson", "negative_binomial")


class Emissions(NamedTuple):
    columns: Columns  # in which "gaussian" stands for every real-valued column
    custom: dict[str, Emission]  # the user's own, by the name of their kind
    heavy_tails: bool  # whether the real-valued columns are Student-t
    noise: tuple[int, ...] = ()  # the positions of those that all components share
    is_open: bool = False  # whether the user has left their model to the search


def read_columns(X: Any, emission: Any) -> Emissions:
    """The emission of each column.

    A column of pandas' category dtype is categorical, unless ``emission`` names it.
    """
    lazy = hasattr(X, "dask")
    X = X._meta if lazy and hasattr(X, "columns") else X
    shape = X.shape if hasattr(X, "shape") else np.asarray(X, dtype=object).shape
    if len(shape) != 2:
        return Emissions(Columns([], {}), {}, False)  # Validation of X says what is wrong.
    frame = X if isinstance(X, pd.DataFrame) else None
    default, given = _parse(emission, list(range(shape[1]) if frame is None else frame.columns))
    for position, dtype in enumerate([] if frame is None else frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            given.setdefault(position, "categorical")

    kinds: list[str] = []
    custom: dict[str, Emission] = {}
    name_by_identity: dict[int, str] = {}
    for position in range(shape[1]):
        kind = given.get(position, default)
        if isinstance(kind, Emission):
            name = name_by_identity.setdefault(id(kind), f"custom{len(custom)}")
            custom[name], kind = kind, name
        kinds.append(kind)

    heavy_tails = "student" in kinds
    if heavy_tails and ("gaussian" in kinds or "auto" in kinds):
        raise ValueError(
            "The real-valued columns share one covariance, so they are all 'gaussian' or all 'student'. Columns "
            "that a dict leaves out are 'gaussian'."
        )
    noise = tuple(position for position, kind in enumerate(kinds) if kind == "noise")
    is_open = "auto" in kinds and "gaussian" not in kinds
    kinds = ["gaussian" if kind in ("auto", "student", "noise") else kind for kind in kinds]

    categorical = [position for position, kind in enumerate(kinds) if kind == "categorical"]
    if categorical and lazy:
        raise ValueError("Categorical columns need a table in memory; this one is a Dask collection.")
    table = as_frame(X) if categorical else pd.DataFrame()
    categories = {position: _levels(table.iloc[:, position]) for position in categorical}
    return Emissions(Columns(kinds, categories), custom, heavy_tails, noise, is_open)


def _parse(emission: Any, names: list[Any]) -> tuple[Any, dict[int, Any]]:
    """The kind of the columns that are not named, and the others' by position."""
    if isinstance(emission, Mapping):
        default, given = (
            "gaussian",
            {position_of("emission", key, names): kind for key, kind in emission.items()},
        )
    elif isinstance(emission, Sequence) and not isinstance(emission, str):
        if len(emission) != len(names):
            raise ValueError(f"emission lists {len(emission)} kinds, but X has {len(names)} columns.")
        default, given = "gaussian", dict(enumerate(emission))
    else:
        default, given = emission, {}
    for kind in (default, *given.values()):
        if not isinstance(kind, Emission):
            check_choice("emission", kind, KINDS)
    return default, given


def position_of(setting: str, key: Any, names: list[Any]) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, int) and 0 <= key < len(names):
        return key
    raise ValueError(f"{setting} names the column {key!r}, which X does not have.")


def _levels(cells: pd.Series) -> list[Any]:
    levels = pd.Series(cells.dropna().unique()).tolist()
    if any(level in (np.inf, -np.inf) for level in levels):
        raise ValueError(
            f"Column {cells.name!r} of X has an infinite value (inf). Write NaN for a missing cell."
        )
    return sorted(levels, key=lambda level: (isinstance(level, str), level))
