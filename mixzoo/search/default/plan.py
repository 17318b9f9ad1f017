"""The default search on a sample of partly labelled rows: moves, then discovery, then cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.search.constants import (
    CANDIDATE_STRENGTHS,
    CANDIDATE_UNLABELLED_WEIGHTS,
    HOLDS,
    MOST_IN_ALL,
    MOST_PER_CLASS,
    SEARCH_STRENGTHS,
)
from mixzoo.search.default.classes import ClassFit, ClassSearch, Setting
from mixzoo.search.default.discovery import discover
from mixzoo.search.default.moves import MoveSearch, State, Step
from mixzoo.search.row_weights import weigh_rows
from mixzoo.search.runner import Runner
from mixzoo.search.starts import kmeans_start, subsample


@dataclass(frozen=True)
class Fixed:
    """What the user has fixed. None leaves the choice to the search."""

    strength: bool  # whether the covariance prior's strength is given, or there is no such prior
    per_class: int | None
    unlabelled_weight: float | None


@dataclass(frozen=True)
class Plan:
    """The model that was chosen on the sample, and what is needed to start it on all rows."""

    guide: MixtureGuide
    search_bounds: list[float]
    row_weights: np.ndarray | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
    clusters: Sequence[int] = ()  # what each component was started for
    steps: Sequence[Step] = ()  # the moves of the search for new classes


def plan(family: MixtureFamily, rows: Rows, fixed: Fixed, runner: Runner) -> Plan:
    sample = subsample(rows, np.random.default_rng(runner.seed))
    states = _search_by_moves(family, sample, fixed, runner) if (sample.labels < 0).any() else []
    best = max(states, key=lambda state: round(state.bound, 6), default=None)
    bounds = [state.bound for state in states]

    found = torch.zeros((len(sample), 0), dtype=torch.float64) if best is None else discover(best)
    if family.weights.finite:
        found = found[:, : family.size - rows.n_classes]
    search = ClassSearch(family, sample, found, runner.seed)
    setting = search.choose(_candidates(fixed, rows.n_classes))
    fitted = search.fit(sample.labels, setting)

    discovered: np.ndarray | bool = False
    if setting.unlabelled_weight < 1 and found.shape[1]:
        discovered = search.discovered if len(sample) == len(rows) else _in_new_classes(fitted, rows)
    row_weights = weigh_rows(rows.labels, setting.unlabelled_weight, discovered)
    chosen = {"unlabelled_weight": setting.unlabelled_weight, "components_per_class": setting.per_class}
    return Plan(
        fitted.fit.guide, bounds, row_weights, chosen, fitted.clusters.tolist(), best.steps if best else ()
    )


def _search_by_moves(family: MixtureFamily, sample: Rows, fixed: Fixed, runner: Runner) -> list[State]:
    """Each restart's best state."""
    search = MoveSearch(family, sample, [None] if fixed.strength else SEARCH_STRENGTHS)
    points = Rows.of(search.points.numpy(), sample.labels)

    def run(restart: int) -> State:
        membership = kmeans_start(points, min(family.size, len(sample)), runner.rng(restart))(points)
        return search.run(search.settle(membership[:, membership.sum(0) > 0]))

    return list(runner.restarts(run))


def _candidates(fixed: Fixed, n_classes: int) -> list[Setting]:
    many = min(MOST_PER_CLASS, max(2, MOST_IN_ALL // n_classes))
    per_class = (1, many) if fixed.per_class is None else [fixed.per_class]
    weights = CANDIDATE_UNLABELLED_WEIGHTS if fixed.unlabelled_weight is None else [fixed.unlabelled_weight]
    strengths: Sequence[float | None] = [None] if fixed.strength else CANDIDATE_STRENGTHS
    return [Setting(*each) for each in product(per_class, weights, strengths)]


def _in_new_classes(fitted: ClassFit, rows: Rows) -> np.ndarray:
    """Whether each row lies mostly in discovered classes, shape (rows,)."""
    is_new = fitted.clusters >= rows.n_classes

    def mostly_new(chunk: Rows) -> np.ndarray:
        return fitted.shares(chunk).numpy()[:, is_new].sum(1) > HOLDS

    return np.concatenate(list(map_chunks(mostly_new, rows, rows.n_features * len(is_new))))
