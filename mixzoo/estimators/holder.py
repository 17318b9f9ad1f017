"""What every estimator does with its result: hold it, show it as attributes, and save it."""

import os
from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

import mixzoo
from mixzoo.data.header import Header

R = TypeVar("R")

# Settings of how a fit starts and runs, and not of its model.
_OF_THE_RUN = (
    "init",
    "n_init",
    "max_iter",
    "tol",
    "random_state",
    "warm_start",
    "verbose",
    "n_jobs",
    "checkpoint",
    "checkpoint_every",
)


class ResultHolder(ClusterMixin, BaseEstimator, ABC, Generic[R]):
    """A clusterer whose fitted state is one frozen result. Each fitted attribute is read from that."""

    warm_start: bool = False

    result_: R
    settings_: dict[str, Any]  # the parameters at the time of the fit
    n_features_in_: int
    classes_: np.ndarray
    labels_: np.ndarray
    membership_: np.ndarray
    objective_history_: np.ndarray
    elbo_: float | None
    n_iter_: int
    converged_: bool

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _attributes(self, result: R) -> dict[str, Any]:
        """The fitted attributes, by name."""

    def adopt(self, result: R) -> Self:
        """Become the fit that another estimator of this class has in its ``result_``, in place of any earlier one.

        Parameters
        ----------
        result : Result
            The ``result_`` of a fitted estimator of the same class.
        """
        attributes = self._attributes(result)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.result_, self.settings_ = result, self.get_params(deep=False)
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def _starts_warm(self) -> bool:
        """Whether `fit` is to go on from the earlier fit. That cannot follow a change of the model."""
        if not isinstance(self.warm_start, bool | np.bool_):
            raise ValueError(f"warm_start must be True or False; got {self.warm_start!r}.")
        if not self.warm_start or not self.__sklearn_is_fitted__():
            return False
        for name, value in self.get_params(deep=False).items():
            if name not in _OF_THE_RUN and not _are_equal(value, self.settings_[name]):
                raise ValueError(
                    f"warm_start goes on with the earlier model, but {name} has changed since. "
                    "Set warm_start=False to fit afresh."
                )
        return True

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to one file, which `mixzoo.load` opens.

        A file that is already there is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced.
        """
        # Imported here, since it loads torch and the k-means estimators otherwise do without.
        from mixzoo.persistence.files import SavedModel, write_model

        check_is_fitted(self)
        name = type(self).__name__
        if name not in mixzoo.__all__:
            raise ValueError(f"Only mixzoo's own estimators can be saved, and {name} is none of them.")
        write_model(SavedModel(name, self.get_params(deep=False), cast(Any, self.result_)), path)


def _are_equal(value: Any, other: Any) -> bool:
    if isinstance(value, dict) and isinstance(other, dict):
        return value.keys() == other.keys() and all(_are_equal(value[key], other[key]) for key in value)
    return value is other or np.array_equal(np.asarray(value, dtype=object), np.asarray(other, dtype=object))


def header_attributes(header: Header) -> dict[str, Any]:
    attributes = {"n_features_in_": header.n_features, "classes_": header.classes}
    if header.feature_names is not None:
        attributes["feature_names_in_"] = np.array(header.feature_names, dtype=object)
    return attributes
