"""Fits whose components start from the classes, and the cross-validation that chooses among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.labels import UNLABELLED
from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.predictive import log_joint
from mixzoo.runtime.progress import counted, task
from mixzoo.search.constants import (
    BRIER_MARGIN,
    CLASS_STAGES,
    FOLDS,
    HOLDS,
    KEEPING_ITERATIONS,
    KEEPING_TOLERANCE,
    LABELLED_ROWS_PER_COMPONENT,
    MOST_PER_CLASS,
)
from mixzoo.search.default.calibration import HeldOut
from mixzoo.search.default.moves import ascend_in_stages
from mixzoo.search.row_weights import weigh_rows
from mixzoo.search.starts import kmeans_start


class Setting(NamedTuple):
    per_class: int  # components for each class, as far as its labels allow
    unlabelled_weight: float
    strength: float | None  # of the covariance prior


class ClassFit(NamedTuple):
    fit: Fit[MixtureGuide]
    clusters: np.ndarray  # the cluster that each of the first components was started for

    def shares(self, rows: Rows) -> Tensor:
        """Each row's posterior over those components without its label, shape (rows, len(clusters))."""
        return log_joint(self.fit.guide, self.fit.stats.sizes, rows)[:, : len(self.clusters)].softmax(-1)


class ClassSearch:
    """``found`` is from `discover`: the rows' shares in the new classes, shape (rows, new classes)."""

    def __init__(self, family: MixtureFamily, rows: Rows, found: Tensor, seed: int) -> None:
        self.family, self.rows, self.found, self.seed = family, rows, found, seed
        self.points = Rows.of(family.embed(rows).numpy())
        self.discovered = (found.sum(1) > HOLDS).numpy()

    def fit(self, labels: np.ndarray, setting: Setting) -> ClassFit:
        """Fit the labelled and discovered rows alone, and then all rows if the unlabelled ones count."""
        family, rows = self.family, replace(self.rows, labels=labels)
        membership, clusters = self._first_membership(labels, setting.per_class)
        known = np.flatnonzero((labels >= 0) | self.discovered)
        shares = membership[known] / membership[known].sum(1, keepdim=True)
        weights = weigh_rows(labels, 0.0, self.discovered)
        fit = family.assign(rows.take(known), shares, None if weights is None else weights[known])
        fit = family.with_empirical_priors(fit, setting.strength)
        fit.guide.global_step(fit.stats)
        if setting.unlabelled_weight > 0:
            membership = ClassFit(fit, clusters).shares(rows)
            membership[known] = shares
            fit = family.assign(
                rows, membership, weigh_rows(labels, setting.unlabelled_weight, self.discovered)
            )
        return ClassFit(ascend_in_stages(family, fit, setting.strength, CLASS_STAGES), clusters)

    def _first_membership(self, labels: np.ndarray, per_class: int) -> tuple[Tensor, np.ndarray]:
        """Responsibilities from k-means within each class, and each component's cluster."""
        n_classes, n_found, rng = self.rows.n_classes, self.found.shape[1], np.random.default_rng(self.seed)
        if self.family.weights.finite:
            per_class = min(per_class, self.family.size // (n_classes + n_found))
        rows_for_each = 1 if self.is_finest(per_class) else LABELLED_ROWS_PER_COMPONENT
        started = labels.copy()
        if n_found:
            started[self.discovered] = n_classes + self.found[self.discovered].argmax(1).numpy()
        columns, clusters = [], []
        for label in np.unique(started[started >= 0]):
            members = np.flatnonzero(started == label)
            points = self.points.take(members)
            # A hidden class is cut as finely as it would be had it been labelled at the usual rate.
            n_labelled = len(members) if label < n_classes else int(len(members) * (labels >= 0).mean())
            shares = kmeans_start(points, min(per_class, max(1, n_labelled // rows_for_each)), rng)(points)
            for share in shares.T[shares.sum(0) > 0]:
                columns.append(share.new_zeros(len(labels)).index_copy(0, torch.from_numpy(members), share))
                clusters.append(label)
        return torch.stack(columns, 1), np.array(clusters)

    @staticmethod
    def is_finest(per_class: int) -> bool:
        """Whether a single labelled row may have a component of its own."""
        return per_class > MOST_PER_CLASS

    def choose(self, settings: Sequence[Setting]) -> tuple[Setting, ClassFit]:
        """The setting with the best cross-validated score, and its fit. Another has to beat the first by a margin.

        Labelled rows cannot speak for a hidden class, so a setting whose fit loses one is passed over.
        """
        scores = np.array(self.scores(settings) if len(settings) > 1 else [0.0])
        scores[0] -= BRIER_MARGIN
        ranked = [settings[index] for index in scores.round(9).argsort(kind="stable")]
        for setting in ranked:
            if self._keeps_hidden_classes(fitted := self.fit(self.rows.labels, setting)):
                return setting, fitted
        return ranked[0], self.fit(self.rows.labels, ranked[0])

    def _keeps_hidden_classes(self, fitted: ClassFit) -> bool:
        if not self.discovered.any():
            return True
        is_new = torch.from_numpy(fitted.clusters >= self.rows.n_classes)
        # A known class may take a while to swallow its neighbour.
        later = ascend(Fit(fitted.fit.guide.copy(), fitted.fit.stats), KEEPING_ITERATIONS, KEEPING_TOLERANCE)
        kept = ClassFit(later, fitted.clusters).shares(self.rows)[:, is_new].sum(1) @ self.found
        return bool((kept > HOLDS * self.found.sum(0)).all())

    def scores(self, settings: Sequence[Setting]) -> list[float]:
        """Each one's cross-validated Brier score after calibration, or 0 if no row can be held out."""
        if not self.folds(FOLDS):
            return [0.0] * len(settings)
        with task("Cross-validating", len(settings)) as report:
            return [self.held_out(setting, FOLDS).calibrated_score() for setting in counted(settings, report)]

    def folds(self, n_folds: int) -> list[np.ndarray]:
        """The positions of the labelled rows, dealt out class by class."""
        labels = self.rows.labels
        labelled = np.random.default_rng([self.seed, n_folds]).permutation(np.flatnonzero(labels >= 0))
        labelled = labelled[np.argsort(labels[labelled], kind="stable")]
        # A class's only labelled row cannot be predicted from the others.
        labelled = labelled[np.bincount(labels[labelled])[labels[labelled]] > 1]
        return [labelled[start::n_folds] for start in range(min(n_folds, len(labelled)))]

    def held_out(self, setting: Setting, n_folds: int) -> HeldOut:
        """Each labelled row's posterior from a fit in which it stayed, unlabelled."""
        folds, identity = self.folds(n_folds), np.eye(self.rows.n_classes + self.found.shape[1])
        posteriors = []
        for fold in folds:
            labels = self.rows.labels.copy()
            labels[fold] = UNLABELLED
            fitted = self.fit(labels, setting)
            posteriors.append(fitted.shares(self.rows.take(fold)).numpy() @ identity[fitted.clusters])
        return HeldOut(np.vstack(posteriors), self.rows.labels[np.concatenate(folds)])
