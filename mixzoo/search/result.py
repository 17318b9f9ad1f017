"""What goes into a search, and the one frozen result that comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from torch import Tensor

from mixzoo.data.header import Header
from mixzoo.data.labels import UNLABELLED
from mixzoo.data.rows import Rows
from mixzoo.data.space import Space
from mixzoo.distributions.joint import Factors
from mixzoo.inference.ascent import Fit, Watch
from mixzoo.inference.lpd import LPDFamily
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.streaming import Stream

Family = MixtureFamily | LPDFamily
F = TypeVar("F", bound=Family)


@dataclass(frozen=True)
class TrainingData:
    """A validated table. ``rows`` are in the coordinates of ``space``."""

    header: Header
    space: Space
    rows: Rows


@dataclass(frozen=True)
class Clustering:
    """The components, and the rows of the training table or the latest batch."""

    component_cluster: np.ndarray  # (components,): the cluster that each belongs to
    weights: np.ndarray  # (components,): the expected share of each
    sizes: np.ndarray  # (components,): the rows that each holds
    membership: np.ndarray  # (rows, clusters)
    labels: np.ndarray  # (rows,): a labelled row's class, and another row's most probable cluster

    @property
    def ownership(self) -> np.ndarray:
        """`component_cluster` as a one-hot matrix, shape (components, clusters)."""
        return np.eye(self.membership.shape[1])[self.component_cluster]


@dataclass(frozen=True)
class Convergence:
    """How the final ascent went."""

    history: np.ndarray  # the objective after each iteration
    converged: bool
    restart_objectives: np.ndarray
    elbo: float | None
    why_no_elbo: str | None

    @classmethod
    def of(cls, fit: Fit, restart_objectives: Sequence[float], space: Space) -> Self:
        reason = fit.guide.not_a_bound
        if reason is None and space.projection is not None:
            reason = "the model is of principal components, not of X itself"
        elbo = None if reason else fit.guide.estimate_bound(fit.stats)[0]
        return cls(np.array(fit.history), fit.converged, np.array(restart_objectives), elbo, reason)


def no_pairs() -> np.ndarray:
    return np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True)
class RowFacts:
    """What the fit was given or found for particular training rows, by their positions."""

    must_link: np.ndarray = field(default_factory=no_pairs)
    cannot_link: np.ndarray = field(default_factory=no_pairs)
    # Format 1 did not record whether a group came from labels or from pairs, so its must-links may be either.
    links_may_be_labels: bool = False
    unlabelled_weight: float = 1.0
    row_weights: np.ndarray | None = None  # (rows,), where unlabelled rows count for less
    local: dict[str, Tensor] = field(
        default_factory=dict
    )  # the local factors that the global ones leave open
    frequencies: np.ndarray | None = None  # (rows,): the user's sample_weight


@dataclass(frozen=True)
class Result(Generic[F]):
    """Everything that a fitted estimator knows. Its only training data are the rows that a stream holds back."""

    header: Header
    space: Space
    family: F  # the model's structure and priors, as chosen
    factors: Factors  # the global factors
    clustering: Clustering
    convergence: Convergence
    row_facts: RowFacts
    seed: int
    stream: Stream | None = None  # for a model that can take more batches
    chosen: dict[str, Any] = field(default_factory=dict)  # the settings that the search chose
    reports: dict[str, Any] = field(default_factory=dict)  # by-products that no prediction depends on
    temperature: float = 1.0  # calibrates the posterior over clusters


class Outcome(NamedTuple):
    """A search's result, and its final ascent on the training rows, which diagnostics start from."""

    result: Result
    fit: Fit
    restart: Callable[[], Fit]  # recreates the state from which that ascent set out
    converge: Callable[[Fit, Watch], Fit]  # repeats the ascent from that state

    def with_result(self, result: Result) -> "Outcome":
        return self._replace(result=result)


def one_hot_clusters(component_cluster: np.ndarray, n_classes: int) -> np.ndarray:
    """Shape (components, clusters). Every class is a cluster, even one that has no component."""
    return np.eye(max(n_classes, component_cluster.max() + 1))[component_cluster]


def label_rows(membership: np.ndarray, rows: Rows) -> np.ndarray:
    labels = np.asarray(membership.argmax(1))
    np.copyto(labels, rows.labels, where=rows.labels != UNLABELLED)
    return labels
