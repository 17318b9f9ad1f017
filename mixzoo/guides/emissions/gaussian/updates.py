"""Mean-field updates of a Gaussian's mean and precision under separate conjugate priors."""

from pyro.distributions import Gamma, Normal
from torch import Tensor


def mean_given_precision(prior: Normal, noise_precision: Tensor, count: Tensor, total: Tensor) -> Normal:
    """Ying et al. (2008), equations 12 and 13."""
    precision = 1 / prior.variance + noise_precision * count
    location = (prior.mean / prior.variance + noise_precision * total) / precision
    return Normal(location, precision.rsqrt(), validate_args=False)


def precision_given_mean(prior: Gamma, count: Tensor, expected_scatter: Tensor) -> Gamma:
    """Ying et al. (2008), equations 14 and 15, whose b is 1 / rate."""
    return Gamma(prior.concentration + count / 2, prior.rate + expected_scatter / 2, validate_args=False)
