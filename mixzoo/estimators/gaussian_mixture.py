"""The GaussianMixture estimator."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixzoo.data.scaling import common_scale
from mixzoo.data.space import Space
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_choice, check_positive, check_room
from mixzoo.estimators.mixture import (
    COVARIANCE_TYPES,
    MixtureEstimator,
    check_covariance_memory,
    information_criteria,
)
from mixzoo.estimators.moments import component_moments, gaussian_parameters
from mixzoo.estimators.running import running
from mixzoo.guides.emissions.gaussian.points import PointDiagonalGaussian, PointFullGaussian
from mixzoo.guides.supervision import FixedClasses, Supervision
from mixzoo.guides.weights import PointWeights
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.models.mixture import FeatureGroup
from mixzoo.search.mixture import fit_by_em
from mixzoo.search.result import Outcome, Result, TrainingData
from mixzoo.search.reuse import predictive_guide


class GaussianMixture(MixtureEstimator):
    """A Gaussian mixture by maximum-likelihood EM.

    A labelled row stays in its class's component, and missing cells are integrated out.

    Parameters
    ----------
    n_components : int, default=3
        The number of Gaussians.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        As in scikit-learn: a matrix for each component, one for all, a variance for each feature, or one variance.
    reg_covar : float, optional
        Added to every variance, in the squared units of X. By default a millionth of the feature's variance.
    init : array of shape (rows,) or (rows, n_components), optional
        Components or responsibilities to start from, in place of k-means.
    n_init : int, default=1
        Restarts. The highest likelihood wins.
    max_iter : int, default=500
        The most iterations from each start.
    tol : float, default=1e-5
        Stop when the log likelihood moves by less than this for each row. 0 runs ``max_iter`` iterations.
    random_state : int, Generator or RandomState, optional
        The same number gives the same result. None follows ``np.random.seed``.
    warm_start : bool, default=False
        Whether `fit` goes on from an earlier fit, with its model, scaling and clusters, in place of a new search.
    verbose : bool, default=False
        Show progress on standard error.
    n_jobs : int, optional
        Restarts that run at once, through joblib.
    checkpoint : path, optional
        A folder for the fit's state, from which the same call resumes after an interruption.
    checkpoint_every : float, default=60
        In seconds.

    Attributes
    ----------
    weights_, means_, covariances_ : ndarray
        Shaped as in scikit-learn. Component i is cluster i.
    variances_ : ndarray of shape (n_components, features)
    bic_, aic_ : float
        Of the fit; lower is better.
    objective_history_ : ndarray
        The log likelihood after each iteration, in the units of X.
    elbo_ : None
        A maximised likelihood is no bound on the evidence.
    factors_, classes_, labels_, membership_, n_iter_, converged_
        As for every estimator.
    """

    n_parameters_: int

    def __init__(
        self,
        n_components: int = 3,
        covariance_type: str = "full",
        *,
        reg_covar: float | None = None,
        init: Any = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: bool = False,
        n_jobs: int | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.reg_covar = reg_covar
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every

    def _search(self, X: Any, y: Any) -> Outcome:
        kind = self.covariance_type
        check_choice("covariance_type", kind, COVARIANCE_TYPES)
        if self.reg_covar is not None:
            check_positive("reg_covar", self.reg_covar, or_zero=True)
        data = self._training_data(X, y)
        check_room(len(data.rows), self.n_components, data.rows.n_classes)
        check_covariance_memory(kind, self.n_components, data.rows.n_features)
        if kind == "spherical":
            units = common_scale(data.rows.units)
            data = TrainingData(data.header, Space.standardised(units), replace(data.rows, units=units))

        rows = data.rows
        ridge = 1e-6 if self.reg_covar is None else self.reg_covar / rows.units.scale**2
        gaussian = PointFullGaussian if kind in ("full", "tied") else PointDiagonalGaussian
        emission = gaussian(shared=kind in ("tied", "spherical"), ridge=ridge)
        supervision = FixedClasses(rows.n_classes) if rows.n_classes else Supervision()
        family = MixtureFamily(
            PointWeights(), (FeatureGroup(emission),), supervision, self.n_components, flat=True
        )
        with running(self, rows, draw_seed(self.random_state)) as runner:
            return fit_by_em(family, data, runner, self.init)

    def _attributes(self, result: Result) -> dict[str, Any]:
        guide = predictive_guide(result)
        means, covariances = gaussian_parameters(result.space, guide)
        size, d = means.shape
        n_spreads = {
            "full": size * d * (d + 1) // 2,
            "tied": d * (d + 1) // 2,
            "diag": size * d,
            "spherical": size,
        }
        n_parameters = (
            size - 1 + size * d + n_spreads[result.family.feature_groups[0].emission.covariance_type]
        )
        moments = {
            "means_": means,
            "covariances_": covariances,
            "variances_": component_moments(result, guide)[1],
        }
        return super()._attributes(result) | moments | information_criteria(result, n_parameters)

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on these rows. Lower is better.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        scores = self.score_samples(X)
        return float(self.n_parameters_ * np.log(len(scores)) - 2 * scores.sum())

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on these rows. Lower is better.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        """
        return float(-2 * self.score_samples(X).sum() + 2 * self.n_parameters_)
