"""Closed-form updates of a mixture's weights. ``count`` is (components,)."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import torch
from pyro.distributions import Dirichlet, Gamma, constraints
from torch import Tensor

from mixzoo.distributions.doubles import gamma, tensor
from mixzoo.distributions.expectations import divergence, expected_log
from mixzoo.distributions.joint import Factors, Parameters, sample_factors
from mixzoo.distributions.point import Point
from mixzoo.guides.parts import Derivation
from mixzoo.models.hierarchy.targets import Target
from mixzoo.models.priors import check_dimension
from mixzoo.models.weights import DirichletPrior, StickBreakingPrior, WeightPrior, sticks


class Weights(WeightPrior, Derivation):
    """A prior on a mixture's weights, with its closed-form update.

    A subclass gives `priors`, `log_weights`, `log_prior_of_place` and `update`, and names its parameter in ``site``.

    Arguments of the methods
    ------------------------
    prior, priors, given : dict of Distribution
        Priors by the parameter's name: the part's own, or those ``given`` in their place.
    q : dict of Distribution
        The part's current factors, by the parameter's name.
    shape : tuple of int
        (components, features).
    count, totals : Tensor of shape (components,)
        The responsibilities, summed over rows.
    counts : Tensor of shape (draws, components)
        The rows that each draw assigns to each component.
    concentration : Tensor
        Of the prior of the parameter that ``site`` names.
    log_value : Tensor
        The log of that parameter, or its expectation.
    prefix : str
        What the names of the part's sites start with.
    saved : dict
        What `to_saved` returned.
    """

    finite = False  # whether the number of components belongs to the model

    def expected_log_weights(self, q: Factors) -> Tensor:
        """E[log weight] of each component."""
        return self.log_weights(expected_log(q[self.site]))

    def mean_weights(self, q: Factors) -> Tensor:
        """The weights at the parameter's posterior mean, normalised."""
        return self.log_weights(q[self.site].mean.log()).softmax(-1)


class DirichletWeights(DirichletPrior, Weights):
    """A fixed number of components under a Dirichlet prior.

    Parameters
    ----------
    concentration : float or array-like of shape (components,), optional
        By default 1 / components.
    """

    finite = True
    saved_as = "dirichlet_weights"
    saved_fields = ("concentration",)
    accepted_priors: ClassVar = {"weights": Dirichlet}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "DirichletWeights":
        return DirichletWeights(check_dimension("weights", given["weights"], shape[0]).concentration)

    def update(self, prior: Factors, q: Factors, count: Tensor) -> Factors:
        return {"weights": Dirichlet(prior["weights"].concentration + count, validate_args=False)}


class PointWeights(DirichletWeights):
    """Maximum likelihood."""

    saved_as = "point_weights"
    saved_fields = ("concentration",)

    def start(self, prior: Factors) -> Factors:
        return {"weights": Point(prior["weights"].mean, constraints.simplex)}

    def update(self, prior: Factors, q: Factors, count: Tensor) -> Factors:
        count = count + 1e-15
        return {"weights": Point(count / count.sum(), constraints.simplex)}


class DirichletProcess(StickBreakingPrior, Weights):
    """Stick-breaking weights with sticks Beta(1, concentration), truncated at the number of components.

    Parameters
    ----------
    concentration : float, default=1.0
        The larger it is, the more components are expected.
    """

    saved_as = "dirichlet_process"
    saved_fields: ClassVar[tuple[str, ...]] = ("concentration",)
    accepted_priors: ClassVar = {"concentration": Gamma}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "GammaDirichletProcess":
        hyperprior = given["concentration"]
        return GammaDirichletProcess(float(hyperprior.mean), float(hyperprior.concentration))

    def separated(self, shape: tuple[int, int]) -> "DirichletProcess":
        return GammaDirichletProcess(self.concentration) if type(self) is DirichletProcess else self

    def update(self, prior: Factors, q: Factors, count: Tensor) -> Factors:
        """Echraibi et al. (2019), appendix A: a stick counts its own rows and those of later components."""
        later = (count.sum() - count.cumsum(0)).relu()
        return {
            "sticks": Dirichlet(
                prior["sticks"].concentration + torch.stack([count, later], -1), validate_args=False
            )
        }


@dataclass
class PitmanYor(DirichletProcess):
    """Sticks Beta(1 - discount, concentration + k * discount), whose weights decay as a power law.

    Parameters
    ----------
    concentration : float, default=1.0
        Above ``-discount``.
    discount : float, default=0.25
        At least 0, which gives the Dirichlet process, and below 1.
    """

    saved_as = "pitman_yor"
    saved_fields = ("concentration", "discount")

    discount: float = 0.25

    def __post_init__(self) -> None:
        if not (0 <= self.discount < 1 and self.concentration > -self.discount):
            raise ValueError(
                f"Pitman-Yor weights need 0 <= discount < 1 and concentration > -discount; got {self}."
            )

    def priors(self, shape: tuple[int, int]) -> Factors:
        position = torch.arange(1, shape[0] + 1, dtype=torch.float64)
        return {"sticks": sticks(tensor(1 - self.discount), self.concentration + position * self.discount)}


@dataclass
class GammaDirichletProcess(DirichletProcess):
    """A Dirichlet process whose concentration has a Gamma prior (Blei and Jordan 2006).

    Parameters
    ----------
    concentration : float, default=1.0
        The mean of the Gamma prior.
    shape : float, default=1.0
        Its shape.
    """

    saved_as = "gamma_dirichlet_process"
    saved_fields = ("concentration", "shape")

    shape: float = 1.0

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {"concentration": gamma(self.shape, self.shape / self.concentration), **super().priors(shape)}

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return {"concentration": Target("concentration", self.priors(shape)["concentration"], dims=(None,))}

    def _sticks_given(self, concentration: Tensor, prior: Factors) -> Factors:
        return {"sticks": sticks(prior["sticks"].concentration[:, 0], concentration[..., None])}

    def sample(self, priors: Factors, prefix: str = "") -> Parameters:
        values = sample_factors({"concentration": priors["concentration"]})
        given = self._sticks_given(values["concentration"], priors)["sticks"]
        return values | {"sticks": pyro.sample("sticks", given.to_event(1))}

    def update(self, prior: Factors, q: Factors, count: Tensor) -> Factors:
        hyperprior, log_left = prior["concentration"], expected_log(q["sticks"])[:, 1]
        concentration = Gamma(hyperprior.concentration + len(count), hyperprior.rate - log_left.sum())
        return {
            "concentration": concentration,
            **super().update(self._sticks_given(q["concentration"].mean, prior), q, count),
        }

    def divergence(self, prior: Factors, q: Factors) -> Tensor:
        alpha, given = q["concentration"], self._sticks_given(q["concentration"].mean, prior)["sticks"]
        # Beta(1, alpha) has normaliser alpha, whose expected log falls short of the log of its mean.
        shortfall = given.batch_shape[0] * (alpha.mean.log() - expected_log(alpha))
        return divergence(alpha, prior["concentration"]) + divergence(q["sticks"], given) + shortfall
