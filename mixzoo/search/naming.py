"""Where labels or links are too few to shape the clusters: find those without them, and let the labels name them."""

from dataclasses import replace

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.supervision import Supervision
from mixzoo.inference.ascent import Fit
from mixzoo.inference.mixture import infer_field
from mixzoo.inference.sweep import sweep
from mixzoo.models.hmrf import FieldStory
from mixzoo.search.constants import BRIER_MARGIN, FEW_LABELLED_SHARE, FEW_LABELS, NEW_CLUSTER_PRIOR
from mixzoo.search.default.calibration import HeldOut
from mixzoo.search.discovery.discover import of_class
from mixzoo.search.discovery.geometry import in_few_dimensions, nearest_classes
from mixzoo.search.discovery.regions import new_by_components
from mixzoo.search.mixture import bayesian_result
from mixzoo.search.result import Outcome, Result, RowFacts, TrainingData
from mixzoo.search.runner import Runner
from mixzoo.search.starts import sampled_positions

Pairs = tuple[np.ndarray, np.ndarray]


def labels_are_few(rows: Rows) -> bool:
    return 0 < (rows.labels >= 0).sum() <= min(FEW_LABELS * rows.n_classes, FEW_LABELLED_SHARE * len(rows))


def links_are_few(rows: Rows, pairs: Pairs) -> bool:
    return not rows.n_classes and 0 < len(np.unique(np.concatenate(pairs))) <= FEW_LABELLED_SHARE * len(rows)


def _votes(clusters: np.ndarray, rows: Rows, n_clusters: int) -> np.ndarray:
    """The labelled rows of each class in each cluster, shape (clusters, classes)."""
    votes, labelled = np.zeros((n_clusters, rows.n_classes), dtype=int), rows.labels >= 0
    np.add.at(votes, (clusters[labelled], rows.labels[labelled]), 1)
    return votes


def _names(votes: np.ndarray) -> np.ndarray:
    """Each cluster takes the class of most of its labels. Those without any are numbered after the classes."""
    unnamed = votes.shape[1] + np.arange(len(votes))
    return np.where(votes.any(1), votes.argmax(1), unnamed) if votes.any() else unnamed


def can_be_named(found: Result, rows: Rows, pairs: Pairs) -> bool:
    """Whether every class gets a cluster, and the clusters keep nine links in ten."""
    clusters, (must_link, cannot_link) = found.clustering.labels, pairs
    names = _names(_votes(clusters, rows, found.clustering.membership.shape[1]))
    broken = np.concatenate([np.not_equal(*clusters[must_link].T), np.equal(*clusters[cannot_link].T)])
    return bool(np.isin(np.arange(rows.n_classes), names).all() and 10 * broken.sum() <= len(broken))


def with_names(found: Result, rows: Rows, supervision: Supervision, pairs: Pairs, runner: Runner) -> Outcome:
    """From a fit of these rows without their labels and links, go on to one in which they are observed."""
    rows, family = found.space.transform(rows), replace(found.family, supervision=supervision)
    clustering, is_field = found.clustering, isinstance(supervision, FieldStory)

    def start() -> Fit[MixtureGuide]:
        guide = family.guide(rows, factors=found.factors)
        return infer_field(guide) if is_field else Fit(guide, sweep(guide))

    fit = runner.ascend(start(), "named")
    names = _names(_votes(clustering.labels, rows, clustering.membership.shape[1]))
    chosen = {"unlabelled_weight": 1.0, "components_per_class": None} if rows.n_classes else {}
    result = bayesian_result(
        fit,
        TrainingData(found.header, found.space, rows),
        runner,
        [fit.bound],
        RowFacts(*pairs),
        chosen,
        names[clustering.component_cluster].tolist(),
    )
    reports, temperature = found.reports | result.reports, 1.0
    if "stability" in reports:
        reports["stability"] = _of_new_clusters(reports["stability"], found, result)
    if rows.n_classes:
        reports["discovery"] = {"probabilities": _probabilities_new(result, rows), "doubt": None}
        if (held_out := _held_out(found, rows)) is not None:
            reports["cross_validation"] = {"accuracy": held_out.accuracy, "rows": len(held_out.labels)}
            temperature = held_out.temperature()
    return Outcome(replace(result, reports=reports, temperature=temperature), fit, start, runner.watched)


def _of_new_clusters(stability: np.ndarray, found: Result, named: Result) -> np.ndarray:
    """A cluster is as stable as the least stable of those that went into it."""
    renumbered = np.full(named.clustering.membership.shape[1], np.nan)
    np.fmin.at(renumbered, named.clustering.component_cluster, stability[found.clustering.component_cluster])
    return renumbered


def _probabilities_new(result: Result, rows: Rows) -> np.ndarray:
    sampled = sampled_positions(rows, np.random.default_rng(result.seed))
    sample, clusters = rows.take(sampled), result.clustering.labels[sampled]
    nearest = nearest_classes(in_few_dimensions(result.family.embed(sample).numpy()), sample.labels)
    by_row = new_by_components(clusters, sample.labels, nearest, NEW_CLUSTER_PRIOR)
    new = range(rows.n_classes, result.clustering.membership.shape[1])
    return np.array([of_class(by_row[clusters == cluster]) for cluster in new])


def _held_out(found: Result, rows: Rows) -> HeldOut | None:
    """Each labelled row's posterior with the clusters named by the other labels. None if no class has two."""
    membership, clusters = found.clustering.membership, found.clustering.labels
    votes, labelled = _votes(clusters, rows, membership.shape[1]), np.flatnonzero(rows.labels >= 0)
    labelled = labelled[votes.sum(0)[rows.labels[labelled]] > 1]
    posteriors, identity = [], np.eye(sum(votes.shape))
    for row in labelled:
        others = votes.copy()
        others[clusters[row], rows.labels[row]] -= 1
        posteriors.append(membership[row] @ identity[_names(others)])
    return HeldOut(np.array(posteriors), rows.labels[labelled]) if posteriors else None


def could_be_beaten(named: Result, by: Result | None = None) -> bool:
    """Whether the other fit, or by default a faultless one, predicts the held-out labels clearly better."""

    def score(result: Result | None) -> float:
        report = None if result is None else result.reports.get("cross_validation")
        # As a Brier score, in which a wrong row counts 2.
        return 0.0 if report is None else 2 * (1 - report["accuracy"]) * report["rows"]

    return score(by) < score(named) - BRIER_MARGIN
