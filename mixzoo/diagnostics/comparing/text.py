"""The table as text, with a column for each method, so that it fits a terminal."""

import pandas as pd

DECIMALS = {"agreement": 3, "r_hat": 3, "ess": 0, "divergences": 0}


def table_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each figure that some method has. A standard error stands beside its figure."""
    lines = {}
    for name in table.columns:
        if not name.endswith("_se") and name != "reference":
            lines[name] = [_cell(name, row) for _, row in table.iterrows()]
    # The evidence belongs to the model, so it is shown once.
    lines["evidence"][1:] = ["-"] * (len(table) - 1)
    shown = pd.DataFrame.from_dict(lines, orient="index", columns=list(table.index))
    return shown[(shown != "-").any(axis=1)]


def _cell(name: str, row: pd.Series) -> str:
    if name in ("mean_error", "spread_ratio", "worst_spread") and row["reference"] == 1:
        return "reference"
    if pd.isna(row[name]):
        return "-"
    text = f"{row[name]:z.{DECIMALS.get(name, 2)}f}"
    if name in ("evidence", "gap") and pd.isna(row["evidence_se"]):
        return f">= {text}"
    error = row.get(f"{name}_se", 0)
    return f"{text} +- {error:.2f}" if error > 0 else text
