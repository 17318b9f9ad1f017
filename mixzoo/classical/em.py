"""EM for a Gaussian mixture with every step kept. For real work use `mixzoo.GaussianMixture`."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax
from scipy.stats import Covariance, multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from mixzoo.classical.checks import as_rows, check_real, check_whole


class MixtureStep(NamedTuple):
    """A mixture's parameters, and what the E-step makes of them.

    Attributes
    ----------
    weights : ndarray of shape (components,)
        The components' shares of the rows.
    means : ndarray of shape (components, features)
        The components' centres.
    covariances : ndarray of shape (components, features, features)
        Full matrices, for spherical components too.
    responsibilities : ndarray of shape (rows, components)
        The posterior of each row's component, from which the next step's parameters come.
    log_likelihood : float
        Summed over the rows.
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    responsibilities: np.ndarray
    log_likelihood: float


def gaussian_mixture_steps(
    X: ArrayLike,
    means: ArrayLike,
    *,
    covariance_type: str = "full",
    reg_covar: float = 0.0,
    max_iter: int = 500,
    tol: float = 1e-8,
) -> list[MixtureStep]:
    """Fit a Gaussian mixture by maximum likelihood.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        The table.
    means : array-like of shape (components, features)
        Where to start. The weights start equal, and each covariance at that of all rows.
    covariance_type : {"full", "spherical"}
        A covariance matrix for each component, or one variance.
    reg_covar : float
        Added to every variance. At 0 the likelihood never falls, but a component can collapse.
    max_iter : int
        Stopping here gives a ConvergenceWarning, unless `tol` is 0.
    tol : float
        Stop when the log-likelihood changes by less than this a row. 0 runs exactly `max_iter` iterations.

    Returns
    -------
    list of MixtureStep
        The start, then one step an iteration.
    """
    if covariance_type not in ("full", "spherical"):
        raise ValueError(f"covariance_type must be 'full' or 'spherical'; got {covariance_type!r}.")
    check_real("reg_covar", reg_covar, high=np.finfo(float).max)
    check_real("tol", tol)
    check_whole("max_iter", max_iter)
    X = as_rows("X", X)
    means = as_rows("means", means, n_features=X.shape[1]).copy()

    weights, _, covariances = _maximize(
        X, np.full((len(X), len(means)), 1 / len(means)), covariance_type, reg_covar
    )
    steps = [_expect(X, weights, means, covariances)]
    for _ in range(max_iter):
        steps.append(_expect(X, *_maximize(X, steps[-1].responsibilities, covariance_type, reg_covar)))
        if abs(steps[-1].log_likelihood - steps[-2].log_likelihood) < tol * len(X):
            return steps
    if tol > 0:
        warnings.warn(
            f"EM had not converged after max_iter={max_iter} steps.", ConvergenceWarning, stacklevel=2
        )
    return steps


def _expect(X: np.ndarray, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> MixtureStep:
    log_joint = np.tile(np.log(weights), (len(X), 1))
    for component, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        try:
            factored = Covariance.from_cholesky(np.linalg.cholesky(covariance))
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"The covariance of component {component} is singular: its rows do not vary in every "
                "direction. Raise reg_covar, or use fewer components."
            ) from error
        log_joint[:, component] += multivariate_normal(mean, factored).logpdf(X)
    log_likelihood = float(logsumexp(log_joint, axis=1).sum())
    return MixtureStep(weights, means, covariances, softmax(log_joint, axis=1), log_likelihood)


def _maximize(
    X: np.ndarray, responsibilities: np.ndarray, covariance_type: str, reg_covar: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_rows, n_features = X.shape
    counts = responsibilities.sum(axis=0)
    if not counts.all():
        raise ValueError(f"Component {counts.argmin()} explains no row. Start its mean nearer to the data.")
    shares = (responsibilities / counts).T
    means = shares @ X
    deviations = X - means[:, None]
    covariances = np.einsum("kn,kni,knj->kij", shares, deviations, deviations)
    if covariance_type == "spherical":
        covariances = np.einsum("kii->k", covariances)[:, None, None] / n_features * np.eye(n_features)
    return counts / n_rows, means, covariances + reg_covar * np.eye(n_features)
