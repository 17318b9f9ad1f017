"""With labels: whether to take logs and heavy tails. Cross-validation decides, since the aim is to predict classes."""

from dataclasses import replace

import numpy as np
import torch

from mixzoo.data.rows import Rows
from mixzoo.search.constants import BRIER_MARGIN, MOST_DIMENSIONS
from mixzoo.search.default.classes import ClassSearch, Setting
from mixzoo.search.preparing.design import Build, Design
from mixzoo.search.preparing.logs import with_logs
from mixzoo.search.unlabelled.models import Open


def choose_design(
    build: Build,
    sample: Rows,
    first: Design,
    left_open: Open,
    real: np.ndarray,
    settings: list[Setting],
    seed: int,
) -> Design:
    """``sample`` is in the units of the data. Each design is scored at the best of ``settings``."""
    scores: dict[int, float] = {}

    def score(design: Design) -> float:
        if id(design) not in scores:
            space, family = build(design)
            nothing_found = torch.zeros((len(sample), 0), dtype=torch.float64)
            search = ClassSearch(family, space.transform(sample), nothing_found, seed)
            scores[id(design)] = min(search.scores(settings))
        return scores[id(design)]

    def better(preferred: Design, other: Design) -> Design:
        return other if score(other) < score(preferred) - BRIER_MARGIN else preferred

    best, is_wide = first, len(real) > MOST_DIMENSIONS
    if left_open.logs and (logged := with_logs(first, sample.values, real, is_wide)) is not None:
        # A wide table that is skewed throughout holds intensities or counts, and often too few labels to prove it.
        is_skewed = is_wide and 2 * np.count_nonzero(np.asarray(logged.knee)) > len(real)
        best = better(logged, first) if is_skewed else better(first, logged)
    if left_open.tails:
        best = better(best, replace(best, tail_df=left_open.tail_dfs[0], robust=True))
    return best
