"""What a search leaves in doubt: as attributes, and as warnings."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mixzoo.search.constants import LEAST_AGREEMENT
from mixzoo.search.result import Result


def search_attributes(result: Result) -> dict[str, Any]:
    """Each is None where the fit did not measure it."""
    reports = result.reports
    attributes = {
        "stability_": reports.get("stability"),
        "agreement_": reports.get("agreement"),
        "search_history_": pd.DataFrame(reports["search"]) if "search" in reports else None,
        "models_tried_": pd.DataFrame(reports["models"]) if "models" in reports else None,
        "outlying_rows_": None,
        "outlying_cells_": None,
    }
    if outliers := reports.get("outliers"):
        attributes["outlying_rows_"] = outliers["rows"]
        attributes["outlying_cells_"] = pd.DataFrame(
            {
                "row": outliers["cell_rows"],
                "feature": np.array(result.header.names, dtype=object)[outliers["cell_columns"]],
                "value": outliers["cell_values"],
                "deviation": outliers["cell_deviations"],
            }
        )
    return attributes


def warn_of_doubts(result: Result) -> None:
    """The warnings point at the caller of ``fit``."""
    if result.reports.get("needs_room"):
        warnings.warn(
            f"All {result.family.size} components are in use, and another would raise the bound. Clusters may have "
            "been merged: raise n_components.",
            ConvergenceWarning,
            stacklevel=5,
        )
    if (agreement := result.reports.get("agreement", 1.0)) < LEAST_AGREEMENT:
        warnings.warn(
            f"These clusters are unstable: other seeds on four fifths of the rows agree with them at an adjusted Rand "
            f"index of {agreement:.2f}. Each cluster's stability says which of them recur.",
            stacklevel=5,
        )
