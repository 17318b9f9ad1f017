"""`load`: from a model file to a fitted estimator."""

import os
from typing import Any

import mixzoo
from mixzoo.persistence.files import read_model

ESTIMATORS = ("LPD", "BayesianMixture", "GaussianMixture", "SeSProC", "ConstrainedKMeans", "HMRFKMeans")


def load(path: str | os.PathLike[str]) -> Any:
    """Open an estimator written by its ``save`` method.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is no mixzoo model, or comes from a newer mixzoo.

    Parameters
    ----------
    path : str or Path
        A file written by this or any earlier release.
    """
    saved = read_model(path, ESTIMATORS)
    return getattr(mixzoo, saved.estimator)(**saved.settings).adopt(saved.result)
