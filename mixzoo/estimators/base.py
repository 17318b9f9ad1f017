"""The methods and attributes that the estimators of Pyro models share."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mixzoo.data.pairs import check_pairs
from mixzoo.data.rows import Rows
from mixzoo.data.scaling import check_reach, standard_units
from mixzoo.data.space import Space
from mixzoo.data.tables import take_rows
from mixzoo.diagnostics.typicality.reference import NO_REFERENCE
from mixzoo.distributions.joint import Factors
from mixzoo.estimators.features import hyperparameters_by_feature, rank_features
from mixzoo.estimators.holder import ResultHolder, header_attributes
from mixzoo.estimators.inputs.arguments import (
    check_labels,
    labels_by_row,
    read_frequencies,
    read_labelled_table,
)
from mixzoo.estimators.inputs.new_tables import in_fitted_classes, in_fitted_columns, read_cells, rows_at
from mixzoo.estimators.inputs.repeating import plan_repeats, take_labelled_rows, warn_of_small_weights
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import (
    check_count,
    check_positive,
    check_training_table,
    feature_names,
)
from mixzoo.estimators.prediction import (
    Prediction,
    membership_with_warning,
    reference_of,
    with_reference,
)
from mixzoo.estimators.running import running
from mixzoo.guides.base import Guide
from mixzoo.guides.hierarchy import with_indicators
from mixzoo.models.base import Model
from mixzoo.models.priors import named_priors, with_code
from mixzoo.runtime.progress import show_progress
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.continuing import continue_fit, for_given_rows, with_true_weights
from mixzoo.search.result import Outcome, Result, TrainingData
from mixzoo.search.reuse import fitted_guide, has_field


class ZooEstimator(ResultHolder[Result]):
    """A Pyro model and its closed-form guide behind scikit-learn's interface.

    An estimator validates its settings and the table, calls a search, and holds the result.
    """

    size_parameter: ClassVar[str] = "n_components"  # the setting that `select` varies

    n_init: int
    max_iter: int
    tol: float
    random_state: Any
    verbose: bool
    n_jobs: int | None
    checkpoint: Any
    checkpoint_every: float

    factors_: Factors
    why_no_elbo_: str | None
    component_cluster_: np.ndarray
    weights_: np.ndarray
    means_: np.ndarray
    variances_: np.ndarray

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Change settings, as in scikit-learn. A loaded model also takes back the functions of its priors.

        Parameters
        ----------
        **params
            By the names of the constructor's arguments.
        """
        super().set_params(**params)
        if isinstance(given := params.get("priors"), Mapping) and self.__sklearn_is_fitted__():
            family, earlier = self.result_.family, self.settings_["priors"]
            modelled = named_priors(with_code(family.modelled, given))
            self.result_ = replace(self.result_, family=replace(family, modelled=modelled))
            self.settings_ = self.settings_ | {"priors": earlier and with_code(earlier, given)}
        return self

    # What each estimator supplies

    @abstractmethod
    def _search(self, X: Any, y: Any) -> Outcome:
        """Check the estimator's own settings and the table, and run its search."""

    @abstractmethod
    def _membership(self, rows: Rows) -> np.ndarray:
        """The membership of new, unlabelled rows, shape (rows, clusters). Each row sums to 1."""

    @abstractmethod
    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each new row, in the units of X."""

    @abstractmethod
    def _sample(self, n_samples: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        """New rows in the units of X, and their clusters."""

    def _attributes(self, result: Result) -> dict[str, Any]:
        clustering, convergence = result.clustering, result.convergence
        return header_attributes(result.header) | {
            "factors_": with_indicators(result.factors),
            "labels_": clustering.labels,
            "membership_": clustering.membership,
            "component_cluster_": clustering.component_cluster,
            "weights_": clustering.weights,
            "objective_history_": convergence.history,
            "restart_objectives_": convergence.restart_objectives,
            "n_iter_": len(convergence.history),
            "converged_": convergence.converged,
            "elbo_": convergence.elbo,
            "why_no_elbo_": convergence.why_no_elbo,
        }

    # Fitting

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model. If that fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like of shape (rows, features)
            An array, a sparse matrix, a pandas, Polars or Dask frame, or an AnnData. NaN marks a missing cell.
        y : array-like of shape (rows,), optional
            Numbers or strings. -1, None, NaN, pd.NA and "" mean unlabelled. A Series is aligned with the index of X.
        sample_weight : array-like of shape (rows,), optional
            Frequencies: a row of weight 3 counts as three such rows, and one of weight 0 is only predicted.
        """
        self.fit_guide(X, y, sample_weight=sample_weight)
        return self

    def fit_guide(self, X: Any, y: Any = None, *, sample_weight: Any = None, **options: Any) -> Outcome:
        """Do what `fit` does, and return the final ascent on the training rows.

        Parameters
        ----------
        X, y, sample_weight, **options
            As in `fit`.

        Returns
        -------
        Outcome
            Its ``fit`` holds the guide and its statistics, and can be continued with `mixzoo.extend.ascend`.
            Its ``restart()`` recreates the state from which that ascent set out.
        """
        check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol, or_zero=True)
        frequencies = read_frequencies(X, sample_weight)
        X, y = read_labelled_table(X, y)
        check_labels(y)
        with serial_libraries(), show_progress(self.verbose):
            if frequencies is not None:
                outcome = self._fit_weighted(X, y, frequencies, options)
            elif self._starts_warm():
                outcome = self._continue(X, y, **options)
            else:
                outcome = self._search(X, y, **options)
            if not outcome.fit.converged and self.tol > 0:
                name = type(self).__name__
                message = f"{name} did not converge in {self.max_iter} iterations. Raise max_iter or tol."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
            self.adopt(outcome.result)
            self._note_training_rows(X)
        return outcome.with_result(self.result_)

    def _note_training_rows(self, X: Any) -> None:
        """Keep what `typicality` needs. X holds the rows of ``labels_``."""
        self.result_ = with_reference(self.result_, partial(rows_at, self, X))

    def _continue(self, X: Any, y: Any, must_link: Any = None, cannot_link: Any = None) -> Outcome:
        rows, pairs = self._rows(X, y), tuple[np.ndarray, ...]()
        if has_field(self.result_):
            pairs = check_pairs(must_link, cannot_link, rows.labels)
        elif must_link is not None or cannot_link is not None:
            raise ValueError("must_link and cannot_link need supervision='hmrf'.")
        with running(self, rows, self.result_.seed, *pairs) as runner:
            return continue_fit(self.result_, rows, runner, pairs)

    def _needs_whole_weights(self) -> str | None:
        """The name of the model, if its rows are not independent given the global parameters."""
        return None

    def _fit_weighted(self, X: Any, y: Any, frequencies: np.ndarray, pairs: dict[str, Any]) -> Outcome:
        """Fit the table with its rows repeated. If that only stands in for the weights, go on under the true ones."""
        repeats = plan_repeats(X, frequencies, self._needs_whole_weights(), pairs)
        twin: ZooEstimator = copy(self)
        if (init := getattr(self, "init", None)) is not None and len(init) == len(frequencies):
            twin.set_params(init=np.asarray(init)[repeats.source])
        repeated = take_labelled_rows(X, y, repeats.source, len(frequencies))
        outcome = twin._continue(*repeated) if self._starts_warm() else twin._search(*repeated)
        twin.adopt(outcome.result)
        if not repeats.is_exact:
            rows = twin._rows(*take_labelled_rows(X, y, repeats.counted, len(frequencies)))
            with running(self, rows, outcome.result.seed) as runner:
                outcome = with_true_weights(outcome.result, repeats, rows, runner)
            warn_of_small_weights(frequencies, outcome.fit.guide.model.flat)
        of_uncounted = outcome.result.clustering.membership[:0]
        if len(repeats.uncounted):
            twin.adopt(outcome.result)
            of_uncounted = twin._membership(twin._rows(take_rows(X, repeats.uncounted)))
        return outcome.with_result(for_given_rows(outcome.result, repeats, of_uncounted))

    def fit_predict(self, X: Any, y: Any = None, **options: Any) -> np.ndarray:
        """Fit, using the labels in y, and return ``labels_``.

        Parameters
        ----------
        X, y, **options
            As in `fit`.
        """
        return self.fit(X, y, **options).labels_

    def _training_data(self, X: Any, y: Any, *, takes_sparse: bool = False) -> TrainingData:
        """The validated table, with every column standardised."""
        values, labels, header = check_training_table(self, X, y, takes_sparse=takes_sparse)
        units = standard_units(values)
        return TrainingData(
            header, Space.standardised(units), Rows(values, labels, units, len(header.classes))
        )

    # Using the fit

    def _values(self, X: Any) -> np.ndarray:
        """New rows as numbers, if the model can have generated them."""
        values = read_cells(self, X)
        self.result_.space.columns.check_counts(values, self.result_.header.names)
        return values

    def _predictions(self, X: Any) -> Iterator[Prediction]:
        for block in in_fitted_columns(self, X):
            yield Prediction.of(self.result_, read_cells(self, block), self._membership)

    def _rows(self, X: Any, y: Any = None) -> Rows:
        """New rows as the fitted model sees them, with any labels numbered as in the fit."""
        values, y = self._values(X), labels_by_row(X, y)
        known, space = self.result_.header.classes, self.result_.space
        labels = in_fitted_classes(y, values.shape[0], known, self.warm_start)
        rows = space.transform(Rows(values, labels, space.units, len(known)))
        check_reach(rows)
        return rows

    def to_pyro(
        self,
        X: Any,
        y: Any = None,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        row_weights: Any = None,
    ) -> tuple[Model, Guide]:
        """The model of these data and the fitted guide: two callables with no arguments, for any Pyro tool.

        The sites hold standardised values; a factor puts densities back in the units of X. For NUTS or an
        autoguide use ``model.summed``, in which the assignments are summed out.

        Parameters
        ----------
        X, y
            As for `fit`. They need not be the training table.
        must_link, cannot_link : array-like of shape (pairs, 2), optional
            For a random field. By default the fit's own pairs apply to the rows at the same positions, and a
            table of another length is refused. Pass ``[]`` for none.
        row_weights : array-like of shape (rows,), optional
            For a mixture, the power to which each row's likelihood is raised. By default the fit's own if y
            labels the same rows, and otherwise the fit's ``unlabelled_weight`` for the unlabelled ones.
        """
        with serial_libraries():
            rows = self._rows(X, y)
            guide = fitted_guide(self.result_, rows, must_link, cannot_link, row_weights)
        return guide.fitted_model(), guide

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each new row's membership, shape (rows, clusters): its posterior, or under LPD the mean of its blend.

        A batch that is unlike the training rows draws an `UnlikeTrainingWarning`, which names the likely cause.

        Parameters
        ----------
        X : table of shape (rows, features)
            A frame's columns are matched by name. Others are ignored, and absent ones count as missing cells.
        """
        with serial_libraries():
            return membership_with_warning(self._predictions(X))

    def typicality(self, X: Any) -> np.ndarray:
        """How like the training rows of its cluster each new row is, from 0 to 1.

        This is a two-sided p-value, calibrated on held-out training rows: it is small for a row that lies too far from
        its cluster's mean, and for one that lies too near. Do not trust the prediction of a row below 0.01.

        Parameters
        ----------
        X : table of shape (rows, features)
            As for `predict_proba`.
        """
        check_is_fitted(self)
        if (reference := reference_of(self.result_)) is None:
            raise ValueError(NO_REFERENCE)
        with serial_libraries():
            return np.concatenate([block.typicality(reference) for block in self._predictions(X)])

    def predict(self, X: Any) -> np.ndarray:
        """Each new row's cluster: ``i < len(classes_)`` is ``classes_[i]``, and anything higher was discovered.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        return np.asarray(self.predict_proba(X).argmax(1))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        y : ignored
            Accepted for scikit-learn's sake.
        """
        return float(self.score_samples(X).mean())

    def top_features(self, n: int = 10) -> pd.DataFrame:
        """The ``n`` features that most distinguish each cluster from the rest.

        ``effect`` is the difference between ``mean`` and ``mean_elsewhere`` in pooled standard deviations.

        Parameters
        ----------
        n : int, default=10
            The number of features for each cluster.
        """
        check_is_fitted(self)
        check_count("n", n)
        weights, means, variances, names = self._moments()
        return rank_features(weights, means, variances, self.component_cluster_, names, n)

    def feature_hyperparameters(self) -> pd.DataFrame:
        """The posterior mean of each hyperparameter that a prior has one of for each feature, by the features' names.

        That of an indicator, such as ``matters`` under `mixzoo.priors.spike_and_slab`, is its probability. The table
        is empty if the priors have none.
        """
        check_is_fitted(self)
        return hyperparameters_by_feature(self.result_)

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
        """Weights, then means and variances (components, features) in the units of X, and the features' names."""
        return self.weights_, self.means_, self.variances_, feature_names(self)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Any, np.ndarray]:
        """Draw new rows, and return them with their clusters.

        Parameters
        ----------
        n_samples : int, default=1
            How many rows to draw.
        random_state : int, Generator or RandomState, optional
            By default the estimator's.
        """
        check_is_fitted(self)
        check_count("n_samples", n_samples)
        seed = draw_seed(self.random_state if random_state is None else random_state)
        return self._sample(n_samples, np.random.default_rng(seed))


def check_zoo_estimator(estimator: Any, action: str) -> None:
    if not isinstance(estimator, ZooEstimator):
        raise TypeError(f"{action} needs an estimator with a Pyro model, such as LPD(); got {estimator!r}.")
