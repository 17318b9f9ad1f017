"""Numbering the components that a search found, for a prior that says something else of each."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from mixzoo.distributions.joint import Factors
from mixzoo.models.hierarchy.model import ZooModel


def matched_order(model: ZooModel, factors: Factors) -> np.ndarray:
    """Which component to put in each place, so that the priors without hyperparameters suit the factors' means best."""
    size = model.n_components
    scores = torch.zeros((size, size), dtype=torch.float64)
    for site, prior in model.prior_models.items():
        term = prior.recording.terms[prior.name]
        if (
            site in factors
            and not prior.hyper_sites
            and prior.target.dims[0] == "component"
            and term.shape[:1] == (size,)
        ):
            value = prior.target.form.factor_from_site(factors[site]).mean
            by_place = (term.program(own.expand_as(value)).reshape(size, -1).sum(1) for own in value)
            scores += torch.stack(list(by_place), 1).nan_to_num(-1e100, -1e100, -1e100)
    if scores.allclose(scores[:1]):
        return np.arange(size)
    return linear_sum_assignment(scores.numpy(), maximize=True)[1]
