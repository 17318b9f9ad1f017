"""Closed-form EM and variational Bayes for SeSProC's emission.

The sums are count, total and square of the irrelevant side and then of the relevant one, each
(components, features).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pyro
import torch
from pyro.distributions import Beta, Categorical, Dirichlet, TorchDistribution, constraints
from torch import Tensor

from mixzoo.distributions.doubles import normal
from mixzoo.distributions.expectations import LOG_2PI, divergence, divergence_entries, expected_log
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.point import Point
from mixzoo.guides.emissions.averaged import AveragedCells
from mixzoo.guides.emissions.base import Emission, Totals
from mixzoo.guides.emissions.gaussian.independent import IndependentDiagonalGaussian
from mixzoo.guides.emissions.gaussian.normal_gamma import DiagonalGaussian
from mixzoo.guides.parts import computed_once
from mixzoo.models.hierarchy.targets import InPairs, Target
from mixzoo.models.sesproc import SIDES, SubspaceModel

_GAUSSIAN, _INDEPENDENT = DiagonalGaussian(), IndependentDiagonalGaussian()


@dataclass
class Subspace(SubspaceModel, Emission):
    """Mean field over the parameters, in which a cell's side depends on its row's component."""

    separable = True
    saved_as = "subspace"
    saved_fields: ClassVar[tuple[str, ...]] = ("shared", "beta")
    accepted_priors: ClassVar = {"relevance": Beta}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> Self:
        prior = given["relevance"]
        return replace(self, beta=(float(prior.concentration0), float(prior.concentration1)))

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return super().targets(shape) | {
            "relevance": Target("relevance", self.priors(shape)["relevance"], InPairs(1))
        }

    def separated(self, shape: tuple[int, int]) -> "IndependentSubspace":
        return IndependentSubspace(self.shared, self.beta)

    def start(self, prior: Factors) -> Factors:
        first = 100 * prior["relevance"].concentration
        # With both sides alike, the first sums are shared out by the relevance alone.
        return {
            "relevance": Dirichlet(first),
            "irrelevant": prior["irrelevant"],
            "relevant": prior["irrelevant"],
        }

    def side(self, q: Factors, side: str) -> tuple[Tensor, Tensor, Tensor]:
        return _GAUSSIAN.expectations({"gaussian": q[side]})

    @computed_once
    def expectations(self, q: Factors) -> Tensor:
        """The stack of (constant, precision, mean) for each side, shape (sides, 3, components, features).

        E[log p(cell, side)] is ``constant - precision * (x - mean)^2 / 2``.
        """
        sides = []
        for log_share, side in zip(expected_log(q["relevance"]).unbind(-1), SIDES, strict=True):
            constant, precision, mean = self.side(q, side)
            sides.append(torch.stack(torch.broadcast_tensors(log_share + constant, precision, mean)))
        return torch.stack(sides)

    def expected_log_sides(self, q: Factors, x: Tensor) -> Tensor:
        """E[log p(cell, side | component)], shape (sides, rows, components, features)."""
        constant, precision, mean = self.expectations(q)[:, :, None].unbind(1)
        return constant - precision / 2 * (x[:, None] - mean) ** 2

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        return (torch.logaddexp(*self.expected_log_sides(q, x)) * observed[:, None]).sum(-1)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        """Guerra et al. (2014), appendix 3: gamma(w) and gamma(u), summed."""
        log_share = self.expected_log_sides(q, x).log_softmax(0)
        share = log_share.exp() * (weight[..., None] * observed[:, None])
        sums = tuple((side * x[:, None] ** power).sum(0) for side in share for power in range(3))
        return Totals(sums, -(share * log_share).sum())

    def stacked_coefficients(self, q: Factors) -> Tensor:
        """What multiplies each of the sums, shape (6, components, features)."""
        constant, precision, mean = self.expectations(q).unbind(1)
        linear = precision * mean
        terms = torch.addcmul(constant, linear, mean, value=-0.5), linear, precision * -0.5
        return torch.stack(terms, 1).flatten(0, 1)

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        return (torch.stack(list(sums)) * self.stacked_coefficients(q)).sum()

    def by_side(self, sums: Sequence[Tensor]) -> dict[str, Sequence[Tensor]]:
        irrelevant = [total.sum(0, keepdim=True) for total in sums[:3]] if self.shared else sums[:3]
        return {"irrelevant": irrelevant, "relevant": sums[3:]}

    def optimal_relevance(self, prior: Factors, sums: Sequence[Tensor]) -> TorchDistribution:
        return Dirichlet(
            prior["relevance"].concentration + torch.stack([sums[0], sums[3]], -1), validate_args=False
        )

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        factors = {"relevance": self.optimal_relevance(prior, sums)}
        for side, own in self.by_side(sums).items():
            factors[side] = _GAUSSIAN.update({"gaussian": prior[side]}, {}, *own)["gaussian"]
        return factors

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        sides = sum(_GAUSSIAN.divergence({"gaussian": prior[side]}, {"gaussian": q[side]}) for side in SIDES)
        return divergence(q["relevance"], prior["relevance"]) + sides

    def own_divergences(self, prior: Factors, q: Factors) -> Tensor:
        """The terms of `divergence` that belong to one component and feature, shape (components, features)."""
        total = divergence_entries(q["relevance"], prior["relevance"])
        for side in ("relevant",) if self.shared else SIDES:
            means = _GAUSSIAN.mean_divergences({"gaussian": prior[side]}, {"gaussian": q[side]})
            total = total + means + divergence_entries(q[side].gamma, prior[side].gamma)
        return total

    def point(self, q: Factors) -> Parameters:
        parameters = {"relevance": q["relevance"].mean}
        for side in SIDES:
            _, parameters[f"{side}_precision"], parameters[f"{side}_mean"] = self.side(q, side)
        return parameters

    def draw(self, q: Factors, prefix: str = "") -> None:
        self.sample(q, prefix)

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        logits = (choice[..., None, None] * self.expected_log_sides(q, x).movedim(0, -1)).sum(-3)
        pyro.sample(prefix + "relevant", Categorical(logits=logits).mask(observed).to_event(1))

    def enumerable(self, q: Factors) -> Any:
        return _AveragedSides(self, q)


class IndependentSubspace(Subspace):
    """With separate priors and factors for each side's means and precisions."""

    separable = False
    saved_as = "independent_subspace"
    saved_fields = Subspace.saved_fields

    def priors(self, shape: tuple[int, int]) -> Factors:
        """Each mean's is the conjugate prior's at its typical precision."""
        joint = super().priors(shape)
        priors = {"relevance": joint["relevance"]}
        for side in SIDES:
            priors[f"{side}_mean"] = normal(
                joint[side].loc, (joint[side].noise / joint[side].mean_precision).sqrt()
            )
            priors[f"{side}_precision"] = joint[side].gamma
        return priors

    def start(self, prior: Factors) -> Factors:
        return dict(prior)

    def side(self, q: Factors, side: str) -> tuple[Tensor, Tensor, Tensor]:
        return _INDEPENDENT.expectations(_of_side(q, side))

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        factors = {"relevance": self.optimal_relevance(prior, sums)}
        for side, own in self.by_side(sums).items():
            optimal = _INDEPENDENT.update(_of_side(prior, side), _of_side(q, side), *own)
            factors |= {f"{side}_{name}": factor for name, factor in optimal.items()}
        return factors

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        return Emission.divergence(self, prior, q)


def _of_side(factors: Factors, side: str) -> Factors:
    return {name: factors[f"{side}_{name}"] for name in ("mean", "precision")}


class _AveragedSides(AveragedCells):
    """The site is each cell's side."""

    emission: Subspace

    def observe(
        self, parameters: Parameters, x: Tensor, observed: Tensor, choice: Tensor, prefix: str
    ) -> None:
        log_shares = self.emission.expected_log_sides(self.q, x).log_softmax(0)
        pairs = zip(log_shares, self.emission.log_sides(parameters, x), strict=True)
        cells = sum(log_share.exp() * (log_joint - log_share) for log_share, log_joint in pairs)
        pyro.factor(prefix + "x", (choice * (cells * observed[:, None]).sum(-1)).sum(-1))


@dataclass
class PointSubspace(Subspace):
    """The M-step of Guerra et al. (2014), appendix 4."""

    saved_as = "point_subspace"
    saved_fields = ("shared", "beta", "min_variance")

    # Without a floor, a side that sits on one repeated value has unbounded likelihood.
    min_variance: float = 1e-3

    def _precision(self, value: Tensor) -> Point:
        return Point(value, constraints.interval(0.0, (1 + 1e-12) / self.min_variance))

    def start(self, prior: Factors) -> Factors:
        factors: Factors = {"relevance": Point(super().start(prior)["relevance"].mean, constraints.simplex)}
        for side in SIDES:
            loc = prior[side].loc
            factors |= {
                f"{side}_mean": Point(loc),
                f"{side}_precision": self._precision(torch.ones_like(loc)),
            }
        return factors

    def side(self, q: Factors, side: str) -> tuple[Tensor, Tensor, Tensor]:
        precision = q[f"{side}_precision"].v
        return (precision.log() - LOG_2PI) / 2, precision, q[f"{side}_mean"].v

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        # A trace of a standard normal row keeps a side that has no cells defined.
        trace = 1e-12
        counts = torch.stack([sums[0], sums[3]], -1) + trace
        factors: Factors = {"relevance": Point(counts / counts.sum(-1, keepdim=True), constraints.simplex)}
        for side, (count, total, square) in self.by_side(sums).items():
            mean = total / (count + trace)
            variance = ((square + trace) / (count + trace) - mean**2).clamp(min=self.min_variance)
            factors |= {f"{side}_mean": Point(mean), f"{side}_precision": self._precision(1 / variance)}
        return factors
