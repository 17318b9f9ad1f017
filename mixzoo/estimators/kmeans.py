"""The papers' baselines: k-means with hard constraints, and with penalised ones."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mixzoo.classical.checks import LARGEST_VALUE, check_magnitude
from mixzoo.classical.kmeans import squared_distances
from mixzoo.classical.linked.centers import State, feature_variances, seed_centers
from mixzoo.classical.linked.constrained import constrained_kmeans
from mixzoo.classical.linked.hmrf import hmrf_kmeans
from mixzoo.classical.linked.links import Links
from mixzoo.data.labels import UNLABELLED
from mixzoo.data.pairs import check_pairs
from mixzoo.estimators.holder import ResultHolder, header_attributes
from mixzoo.estimators.inputs.arguments import check_labels, read_frequencies, read_labelled_table
from mixzoo.estimators.inputs.repeating import plan_repeats, take_labelled_rows
from mixzoo.estimators.inputs.seeds import as_random_state
from mixzoo.estimators.inputs.validation import (
    check_choice,
    check_count,
    check_features,
    check_positive,
    check_room,
    check_training_table,
    in_fitted_order,
    without_extra_columns,
)
from mixzoo.search.kmeans import KMeansResult, Start, fit_kmeans

_LARGEST_WEIGHT = 1e9


class _LinkedKMeans(ResultHolder[KMeansResult]):
    """Validation and prediction. A subclass chooses the algorithm."""

    n_components: int
    max_iter: int
    tol: float
    n_init: int
    random_state: Any

    cluster_centers_: np.ndarray
    variances_: np.ndarray

    @abstractmethod
    def _check_settings(self) -> None:
        """Refuse bad values of the subclass's own parameters."""

    @abstractmethod
    def _iterate(
        self, X: np.ndarray, links: Links, random: np.random.RandomState, start: Start | None
    ) -> Iterator[State]:
        """The states of one run, from the given start or from a fresh one."""

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> Self:
        """Cluster the rows of X.

        Parameters
        ----------
        X : array-like of shape (rows, features)
            No cell may be missing.
        y : array-like of shape (rows,), optional
            Labels. -1, None, NaN, pd.NA and "" mean unlabelled.
        sample_weight : array-like of shape (rows,), optional
            Whole numbers: a row of weight 3 counts as three such rows, and one of weight 0 is only predicted.
        must_link, cannot_link : array-like of shape (pairs, 2), optional
            Positions of rows that belong together, and of rows that belong apart.
        """
        for name in ("n_components", "max_iter", "n_init"):
            check_count(name, getattr(self, name))
        check_positive("tol", self.tol, or_zero=True)
        self._check_settings()
        frequencies = read_frequencies(X, sample_weight)
        X, y = read_labelled_table(X, y)
        check_labels(y)
        if frequencies is None:
            result = self._cluster(X, y, must_link, cannot_link)
        else:
            pairs = {"must_link": must_link, "cannot_link": cannot_link}
            repeats = plan_repeats(X, frequencies, type(self).__name__, pairs)
            result = self._cluster(*take_labelled_rows(X, y, repeats.source, len(frequencies)))
            nearest = copy(self).adopt(result).predict(X)[repeats.uncounted]
            result = replace(result, labels=repeats.spread(repeats.first_copies(result.labels), nearest))
        self._warn_of_poor_fit(result)
        return self.adopt(result)

    def _cluster(self, X: Any, y: Any, must_link: Any = None, cannot_link: Any = None) -> KMeansResult:
        earlier = self.result_ if self._starts_warm() else None
        X, labels, header = check_training_table(
            self, in_fitted_order(self, X) if earlier else X, y, allow_missing=False
        )
        if earlier and (header.names, header.classes.tolist()) != (
            earlier.header.names,
            earlier.header.classes.tolist(),
        ):
            raise ValueError(
                "warm_start needs the features and the classes of the earlier fit. Set it to False."
            )
        check_magnitude("X", X)
        _check_ranges(X, header.names)
        check_room(len(X), self.n_components, len(header.classes))
        return fit_kmeans(
            self._iterate,
            header,
            X,
            Links(*check_pairs(must_link, cannot_link, labels), labels),
            as_random_state(self.random_state),
            earlier,
            n_init=1 if earlier or len(header.classes) == self.n_components else self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
        )

    def _attributes(self, result: KMeansResult) -> dict[str, Any]:
        return header_attributes(result.header) | {
            "labels_": result.labels,
            "membership_": np.eye(len(result.centers))[result.labels],
            "cluster_centers_": result.centers,
            "metric_": result.metric,
            "variances_": result.variances,
            "inertia_": result.inertia,
            "objective_history_": result.history,
            "elbo_": None,
            "n_iter_": len(result.history),
            "converged_": result.converged,
        }

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> np.ndarray:
        """Fit, and return ``labels_``.

        Parameters
        ----------
        X, y, sample_weight, must_link, cannot_link
            As in `fit`.
        """
        return self.fit(
            X, y, sample_weight=sample_weight, must_link=must_link, cannot_link=cannot_link
        ).labels_

    def predict(self, X: Any) -> np.ndarray:
        """The nearest centre of each row. Constraints bind only the rows given to `fit`: see `labels_`.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        return self._log_joint(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's posterior over the clusters, under the mixture of `score_samples`.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        return softmax(self._log_joint(X), axis=1)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log density under the mixture that k-means implies.

        It has equal weights, and at each centre a Gaussian with the diagonal covariance `variances_`.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        log_kernels = logsumexp(self._log_joint(X), axis=1)
        return (
            log_kernels - np.log(len(self.cluster_centers_)) - np.log(2 * np.pi * self.variances_).sum() / 2
        )

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        y : ignored
            Accepted for scikit-learn's sake.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw from the mixture of `score_samples`, seeded by `random_state`.

        Parameters
        ----------
        n_samples : int, default=1
            How many rows to draw.

        Returns
        -------
        X : ndarray of shape (n_samples, features)
        labels : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        check_count("n_samples", n_samples)
        random = as_random_state(self.random_state)
        labels = random.randint(len(self.cluster_centers_), size=n_samples)
        return random.normal(self.cluster_centers_[labels], np.sqrt(self.variances_)), labels

    def _log_joint(self, X: Any) -> np.ndarray:
        """The log density of each row and cluster, up to a constant."""
        X = check_features(self, without_extra_columns(self, X), allow_missing=False)
        check_magnitude("X", X)
        distances = squared_distances(X, self.cluster_centers_, 1 / self.variances_)
        if np.isinf(distances).any():
            row = np.argwhere(np.isinf(distances))[0, 0]
            raise ValueError(f"Row {row} of X is too far from the centres to measure. Check its units.")
        return -distances / 2

    def _warn_of_poor_fit(self, result: KMeansResult) -> None:
        if not result.converged and self.tol > 0:
            message = f"The best run had not converged after max_iter={self.max_iter}. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if (n_used := len(np.unique(result.labels))) < self.n_components:
            message = (
                f"Only {n_used} of n_components={self.n_components} clusters hold rows: "
                "too few rows are distinct and free to move."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _check_ranges(X: np.ndarray, names: list[str]) -> None:
    ranges = np.ptp(X, axis=0)
    too_narrow = (ranges > 0) & (ranges < 1 / LARGEST_VALUE)
    if too_narrow.any():
        name = names[too_narrow.argmax()]
        raise ValueError(f"Column {name!r} of X varies too little to measure distances. Rescale it.")


class ConstrainedKMeans(_LinkedKMeans):
    """k-means in which every must-link and cannot-link holds.

    It minimises the inertia, the summed squared distance of the rows to their centres. The problem is that of
    Wagstaff et al. (2001); unlike their greedy pass, this search does not give up at a dead end.

    If two classes share a cluster under "must_link", the number of one of them goes to a cluster without its rows.

    Parameters
    ----------
    n_components : int
        The number of clusters, at least the number of classes in y.
    supervision : {"label", "must_link", "seed"}
        Labels always place the first centres. With "label", each labelled row stays in its class's cluster.
        With "must_link", the rows of a class stay together but two classes may share a cluster: the baseline
        of Li, Ying and Campbell. With "seed", labelled rows move like any other.
    max_iter : int
        The most iterations from each start.
    tol : float
        Stop when an iteration gains no more than this share of the inertia. 0 runs exactly `max_iter`.
    n_init : int
        The number of starts, of which the best is kept. If the classes place every centre, there is one.
    random_state : int, Generator or RandomState, optional
        The same number gives the same result. None follows ``np.random.seed``.
    warm_start : bool
        Whether `fit` starts from the centres of an earlier fit.

    Attributes
    ----------
    classes_ : ndarray
        The given labels, sorted.
    labels_ : ndarray of shape (rows,)
        Cluster ``i < len(classes_)`` is the one matched to ``classes_[i]``; a higher one was discovered.
    membership_ : ndarray of shape (rows, n_components)
        `labels_` as zeros and ones.
    cluster_centers_ : ndarray of shape (n_components, features)
    metric_ : ndarray of shape (features,)
        Each feature's weight in the squared distance: all 1.
    variances_ : ndarray of shape (features,)
        The variances within a cluster that `score_samples` uses, inversely proportional to `metric_`.
    inertia_ : float
    objective_history_ : ndarray of shape (iterations,)
        Minus the inertia. It never falls.
    elbo_ : None
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        n_components: int = 8,
        *,
        supervision: str = "label",
        max_iter: int = 300,
        tol: float = 1e-8,
        n_init: int = 10,
        random_state: Any = None,
        warm_start: bool = False,
    ) -> None:
        self.n_components = n_components
        self.supervision = supervision
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.random_state = random_state
        self.warm_start = warm_start

    def _check_settings(self) -> None:
        check_choice("supervision", self.supervision, ("label", "must_link", "seed"))

    def _iterate(
        self, X: np.ndarray, links: Links, random: np.random.RandomState, start: Start | None
    ) -> Iterator[State]:
        centers = (
            start.centers if start else seed_centers(X, links, self.n_components, np.ones(X.shape[1]), random)
        )
        if self.supervision == "seed":
            links = Links(links.must_link, links.cannot_link, np.full(len(X), UNLABELLED))
        return constrained_kmeans(X, links, centers, pin_classes=self.supervision == "label")


class HMRFKMeans(_LinkedKMeans):
    """k-means that may break a constraint at a cost, and learns a weight for each feature.

    This is the method of Basu, Bilenko and Mooney (2004) with a weighted Euclidean distance. A broken
    must-link costs more the farther apart its rows are, and a broken cannot-link the closer they are. Labels
    stand for a must-link or a cannot-link between every two labelled rows.

    Parameters
    ----------
    n_components : int
        The number of clusters, at least the number of classes in y.
    constraint_weight : float
        The factor on the cost of each broken constraint. At 0 the constraints only shape the start.
    learn_metric : bool
        Whether to learn the weights, which makes the result independent of each feature's unit.
    max_iter, tol, n_init, random_state, warm_start
        As for `ConstrainedKMeans`.

    Attributes
    ----------
    metric_ : ndarray of shape (features,)
        Each feature's weight in the squared distance.
    inertia_ : float
        The summed squared distance to the centres under `metric_`.
    objective_history_ : ndarray of shape (iterations,)
        Minus the sum of the inertia, the penalties and the normaliser of a learned metric. It never falls.
    classes_, labels_, membership_, cluster_centers_, variances_, elbo_, n_iter_, converged_
        As for `ConstrainedKMeans`.
    """

    def __init__(
        self,
        n_components: int = 8,
        *,
        constraint_weight: float = 1.0,
        learn_metric: bool = True,
        max_iter: int = 300,
        tol: float = 1e-8,
        n_init: int = 10,
        random_state: Any = None,
        warm_start: bool = False,
    ) -> None:
        self.n_components = n_components
        self.constraint_weight = constraint_weight
        self.learn_metric = learn_metric
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.random_state = random_state
        self.warm_start = warm_start

    def _check_settings(self) -> None:
        check_positive("constraint_weight", self.constraint_weight, or_zero=True)
        if self.constraint_weight > _LARGEST_WEIGHT:
            raise ValueError(
                f"constraint_weight above {_LARGEST_WEIGHT:g} drowns the distances in rounding error; "
                f"got {self.constraint_weight!r}. Use ConstrainedKMeans for constraints that must hold."
            )
        if not isinstance(self.learn_metric, bool | np.bool_):
            raise ValueError(f"learn_metric must be True or False; got {self.learn_metric!r}.")

    def _iterate(
        self, X: np.ndarray, links: Links, random: np.random.RandomState, start: Start | None
    ) -> Iterator[State]:
        if start is None:
            metric = 1 / feature_variances(X) if self.learn_metric else np.ones(X.shape[1])
            start = Start(seed_centers(X, links, self.n_components, metric, random), metric)
        centers, metric = start
        return hmrf_kmeans(
            X, links, centers, metric, weight=self.constraint_weight, learn_metric=self.learn_metric
        )
