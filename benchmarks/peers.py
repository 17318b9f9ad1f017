"""Other libraries' mixtures from a given start. Each returns the means after some iterations."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn import mixture


def scikit_learn(kind: str, X: np.ndarray, start: np.ndarray, **settings: Any) -> Callable[[int], np.ndarray]:
    class Started(getattr(mixture, kind)):
        def _initialize_parameters(self, X: np.ndarray, random_state: Any, xp: Any = None) -> None:
            self._initialize(X, start)

    return lambda iterations: (
        Started(n_components=start.shape[1], max_iter=iterations, tol=0, **settings).fit(X).means_
    )


def _moments(X: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, ...]:
    groups = [X[column > 0] for column in start.T]
    return (
        start.mean(0),
        np.array([group.mean(0) for group in groups]),
        np.array([np.cov(group.T, bias=True) for group in groups]),
    )


def pomegranate(X: np.ndarray, start: np.ndarray, dtype: torch.dtype) -> Callable[[int], np.ndarray]:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    data, weights, means, covariances = (
        torch.tensor(array, dtype=dtype) for array in (X, *_moments(X, start))
    )

    def fit(iterations: int) -> np.ndarray:
        components = [
            Normal(mean.clone(), covariance.clone())
            for mean, covariance in zip(means, covariances, strict=True)
        ]
        model = GeneralMixtureModel(
            components, weights / weights.sum(), max_iter=iterations, tol=-np.inf, check_data=False
        )
        return torch.stack([component.means for component in model.fit(data).distributions]).detach().numpy()

    return fit


def torchgmm(X: np.ndarray, start: np.ndarray, dtype: torch.dtype) -> Callable[[int], np.ndarray]:
    """It takes only the means of a start, so it agrees with the others as they converge and not step by step."""
    from torchgmm.bayes import GaussianMixture

    logging.disable(logging.WARNING)
    data, means = torch.tensor(X, dtype=dtype), torch.tensor(_moments(X, start)[1], dtype=dtype)

    def fit(iterations: int) -> np.ndarray:
        quiet = {"max_epochs": iterations, "enable_progress_bar": False}
        model = GaussianMixture(
            len(means),
            covariance_type="full",
            init_means=means,
            convergence_tolerance=0,
            trainer_params=quiet,
        )
        return model.fit(data).model_.means.numpy()

    return fit


def stepmix(X: np.ndarray, start: np.ndarray, n_levels: int) -> Callable[[int], np.ndarray]:
    """Latent classes. It returns the probabilities (classes, features, levels) in place of means."""
    from stepmix.stepmix import StepMix

    class Started(StepMix):
        def _initialize_parameters(self, X: np.ndarray, random_state: Any) -> None:
            self.log_resp_, self.weights_ = np.log(start.clip(1e-15)), start.mean(0)
            self._initialize_parameters_measurement(X, random_state)
            self._mm.m_step(X, start)

    def fit(iterations: int) -> np.ndarray:
        kind = "binary" if n_levels == 2 else "categorical"
        model = Started(start.shape[1], measurement=kind, max_iter=iterations, abs_tol=0, progress_bar=0)
        chances = model.fit(X).get_parameters()["measurement"]["pis"]
        return (
            np.stack([1 - chances, chances], -1)
            if n_levels == 2
            else chances.reshape(len(chances), -1, n_levels)
        )

    return fit
