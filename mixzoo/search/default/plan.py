"""The default search on a sample of partly labelled rows: moves, then discovery, then cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.predictive import map_for_prediction
from mixzoo.search.constants import (
    CALIBRATION_FOLDS,
    CANDIDATE_STRENGTHS,
    CANDIDATE_UNLABELLED_WEIGHTS,
    FINEST_IN_ALL,
    HOLDS,
    MOST_COMPONENTS,
    MOST_IN_ALL,
    MOST_PER_CLASS,
    SEARCH_STRENGTHS,
    SPARE_COMPONENTS,
)
from mixzoo.search.default.calibration import HeldOut
from mixzoo.search.default.classes import ClassFit, ClassSearch, Setting
from mixzoo.search.default.moves import MoveSearch, State, Step
from mixzoo.search.discovery.discover import Discovery, discover
from mixzoo.search.row_weights import weigh_rows
from mixzoo.search.runner import Runner
from mixzoo.search.starts import kmeans_start


@dataclass(frozen=True)
class Fixed:
    """What the user has fixed. None leaves the choice to the search."""

    strength: bool  # whether the covariance prior's strength is given, or there is no such prior
    truncation: bool
    per_class: int | None
    unlabelled_weight: float | None


@dataclass(frozen=True)
class Plan:
    """The model that was chosen on the sample, and what is needed to start it on all rows."""

    fitted: ClassFit
    setting: Setting
    row_weights: np.ndarray | None
    discovery: Discovery
    held_out: HeldOut | None  # None if no class has two labelled rows
    search_bounds: list[float]
    steps: Sequence[Step]  # the moves of the search for new classes


def plan(family: MixtureFamily, rows: Rows, sampled: np.ndarray, fixed: Fixed, runner: Runner) -> Plan:
    """``sampled`` has the positions of the rows that the search sees."""
    sample = rows.take(sampled)
    states = _search_by_moves(family, sample, fixed, runner) if (sample.labels < 0).any() else []
    best = max(states, key=lambda state: round(state.bound, 6), default=None)

    discovery = Discovery.nothing(len(sample))
    if best is not None:
        discovery = discover(best, family.embed(sample), runner.rng(runner.n_init))
    found = discovery.shares()
    if family.weights.finite:
        found = found[:, : family.size - rows.n_classes]
    search = ClassSearch(family, sample, found, runner.seed)
    setting, fitted = search.choose(candidates(fixed, rows.n_classes))

    discovered: np.ndarray | bool = False
    if setting.unlabelled_weight < 1 and found.shape[1]:
        discovered = search.discovered if len(sample) == len(rows) else _in_new_classes(fitted, rows)
    return Plan(
        fitted,
        setting,
        weigh_rows(rows.labels, setting.unlabelled_weight, discovered),
        discovery,
        search.held_out(setting, CALIBRATION_FOLDS) if search.folds(CALIBRATION_FOLDS) else None,
        [state.bound for state in states],
        best.steps if best else (),
    )


def _search_by_moves(family: MixtureFamily, sample: Rows, fixed: Fixed, runner: Runner) -> list[State]:
    """Each restart's best state."""
    points = Rows.of(family.embed(sample).numpy(), sample.labels)

    def run(restart: int, size: int = family.size) -> State:
        search = MoveSearch(
            replace(family, size=size), sample, [None] if fixed.strength else SEARCH_STRENGTHS
        )
        membership = kmeans_start(points, min(size, len(sample)), runner.rng(restart))(points)
        state = search.run(search.settle(membership[:, membership.sum(0) > 0]))
        without_labels = state.membership.numpy()[sample.labels >= 0].sum(0) < HOLDS
        # Hidden classes have taken all the room, so there may be more of them.
        is_full = len(without_labels) == size and without_labels.sum() >= SPARE_COMPONENTS
        if fixed.truncation or not is_full or 2 * size > MOST_COMPONENTS:
            return state
        return max(state, run(restart, 2 * size), key=lambda each: each.bound)

    return list(runner.restarts(run))


def candidates(fixed: Fixed, n_classes: int) -> list[Setting]:
    """The plainest comes first."""
    many = min(MOST_PER_CLASS, max(2, MOST_IN_ALL // n_classes))
    per_class = (1, many) if fixed.per_class is None else [fixed.per_class]
    weights = CANDIDATE_UNLABELLED_WEIGHTS if fixed.unlabelled_weight is None else [fixed.unlabelled_weight]
    strengths: Sequence[float | None] = [None] if fixed.strength else CANDIDATE_STRENGTHS
    settings = [Setting(*each) for each in product(per_class, weights, strengths)]
    if fixed.per_class is None and (finest := FINEST_IN_ALL // n_classes) > MOST_PER_CLASS:
        settings.append(Setting(finest, weights[-1], strengths[-1]))
    return settings


def _in_new_classes(fitted: ClassFit, rows: Rows) -> np.ndarray:
    """Whether each row lies mostly in discovered classes, shape (rows,)."""
    is_new = fitted.clusters >= rows.n_classes

    def mostly_new(chunk: Rows) -> np.ndarray:
        return fitted.shares(chunk).numpy()[:, is_new].sum(1) > HOLDS

    return np.concatenate(list(map_for_prediction(mostly_new, fitted.fit.guide, rows)))
