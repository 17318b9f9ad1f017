"""Which columns a search offers for a log."""

from dataclasses import replace

import numpy as np

from mixzoo.search.constants import LEAST_LOG_GAIN, MOST_DIMENSIONS
from mixzoo.search.preparing import columns
from mixzoo.search.preparing.design import Design


def with_logs(
    design: Design, values: np.ndarray, real: np.ndarray, is_wide: bool, membership: np.ndarray | None = None
) -> Design | None:
    """The design with a log on the columns that gain by one within these groups of rows, or None if none does."""
    at = design.clustered(real)
    own, floor = (
        np.asarray(values[:, at], dtype=np.float64),
        None if design.floor is None else design.floor[at],
    )
    knees = columns.knees(own)
    if is_wide and floor is not None and knees.any():
        knees = np.where(knees > 0, np.maximum(knees, columns.common_knee(own, knees, floor)), 0.0)
    gains = columns.log_gains(own, knees, floor, np.ones((len(own), 1)) if membership is None else membership)
    chosen = gains > LEAST_LOG_GAIN
    # A wide table's columns are one kind of measurement, and too short to be judged one by one.
    if is_wide and gains[knees > 0].sum() > 0 and 2 * np.count_nonzero(gains > 0) > len(at):
        chosen = knees > 0
    if not chosen.any() or (is_wide and 10 * chosen.sum() < len(at) > MOST_DIMENSIONS):
        return None
    knee = np.zeros(values.shape[1])
    knee[at[chosen]] = knees[chosen]
    return replace(design, knee=knee)
