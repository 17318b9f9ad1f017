"""Closed-form guides for latent process decomposition with a factor for the proportions.

Means and precisions have shape (features, processes).
"""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import pyro
import torch
from pyro.distributions import Categorical, Dirichlet, Gamma, Normal, TorchDistribution, constraints
from pyro.ops.indexing import Vindex
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.concentration import CONCENTRATION_RANGE, fit_concentration
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.expectations import LOG_2PI, divergence, entropy, expected_log
from mixzoo.distributions.point import Point
from mixzoo.distributions.truncated import NormalBelow
from mixzoo.guides.base import Guide, Local, Term
from mixzoo.guides.emissions.gaussian.updates import mean_given_precision, precision_given_mean
from mixzoo.guides.gradients import GRADIENT_STEPS, take_gradient_steps
from mixzoo.guides.hierarchy import Hierarchy, corrected_bound
from mixzoo.models.lpd import LPDModel

Update = Callable[["LPDStatistics"], None]

# A process with less of a feature than this keeps its point estimates.
EMPTY = 1e-12


@dataclass(frozen=True)
class LPDStatistics(Statistics):
    per_row: ClassVar = ("row_counts",)

    count: Tensor  # sum over rows of r
    total: Tensor  # ... of r x
    square: Tensor  # ... of r x^2
    entropy: Tensor  # of q(z), and of the censored cells' values
    row_counts: Tensor  # (rows, moments, processes): how many of a row's cells each process takes; mean first

    def scatter(self, mean: Tensor) -> Tensor:
        """The sum over rows of r (x - mean)^2."""
        return self.square + mean * (mean * self.count - 2 * self.total)


class LPDGuide(Guide[LPDModel, LPDStatistics]):
    """What all four methods share. The means and precisions are Bayesian unless a subclass says otherwise."""

    def __init__(self, model: LPDModel, learn_concentration: bool = True) -> None:
        super().__init__(model)
        shape = (model.rows.n_features, model.n_components)
        ones = torch.ones(shape, dtype=torch.float64)
        self.factors["mean"] = Normal(0 * ones, ones, validate_args=False)
        self.factors["precision"] = Gamma(ones, ones, validate_args=False)
        # With one process the likelihood does not depend on alpha.
        if learn_concentration and model.n_components > 1:
            self.factors["concentration"] = Point(model.concentration, CONCENTRATION_RANGE)
        self.hierarchies = {
            name: Hierarchy(model.prior_models[name], own.expand(shape))
            for name, own in (("mean", model.mean_prior), ("precision", model.precision_prior))
            if name in model.prior_models
        }

    @property
    def concentration(self) -> Tensor:
        return (
            self.factors["concentration"].v if "concentration" in self.factors else self.model.concentration
        )

    def fitted_model(self) -> LPDModel:
        model = copy(self.model)
        model.concentration = self.concentration
        return model

    @property
    def not_a_bound(self) -> str | None:
        # A learned alpha is a hyperparameter: the bound is on the evidence given that alpha.
        return super().not_a_bound if isinstance(self.factors["mean"], Point) else None

    @property
    def n_observations(self) -> int:
        return len(self.model.rows) * self.model.rows.n_features

    def cell_density(self) -> tuple[Tensor, Tensor, Tensor]:
        """E[log Normal(x)] is ``constant - half_precision * (x - mean)^2``: Ying et al. (2008), equation 18."""
        mean, precision = self.factors["mean"], self.factors["precision"]
        half_precision = precision.mean / 2
        constant = (expected_log(precision) - LOG_2PI) / 2 - half_precision * mean.variance
        return constant, half_precision, mean.mean

    def expected_log_density(self, rows: Rows) -> Tensor:
        """E[log p(cell | process)], shape (rows, features, processes)."""
        constant, half_precision, mean = self.cell_density()
        log_density = torch.addcmul(constant, half_precision, (rows.x[..., None] - mean).square(), value=-1)
        if rows.units.limit is None:
            return log_density
        # With its value's factor at the optimum, a censored cell gets the integral of that density below the floor.
        below = self.below_floors()
        return (constant + below.scale.log() + LOG_2PI / 2 + below.log_mass).where(
            rows.censored[..., None], log_density
        )

    def below_floors(self) -> NormalBelow:
        """The factor of a censored cell's value given its process, with batch shape (features, processes)."""
        limit = tensor(self.model.rows.units.limit).nan_to_num(neginf=0.0)[:, None]
        return NormalBelow(self.factors["mean"].mean, self.factors["precision"].mean.rsqrt(), limit)

    def row_counts(self, weight: Tensor) -> Tensor:
        return weight.sum(1)[:, None]

    def statistics(self, rows: Rows, local: Local) -> LPDStatistics:
        weight = local["process"] * rows.observed[..., None]
        x = rows.x[..., None]
        count, row_counts = weight.sum(0), self.row_counts(weight)
        if rows.units.limit is None:
            return LPDStatistics(
                count, (weight * x).sum(0), (weight * x**2).sum(0), entropy(weight), row_counts
            )
        # Censored cells enter through their factors' moments. Their probabilities need no change of units.
        exact, below = weight * ~rows.censored[..., None], self.below_floors()
        censored = (weight - exact).sum(0)
        total = (exact * x).sum(0) + censored * below.mean
        square = (exact * x**2).sum(0) + censored * (below.mean**2 + below.variance)
        of_values = (censored * (below.entropy() + rows.units.log_scale[:, None])).sum()
        return LPDStatistics(count, total, square, entropy(weight) + of_values, row_counts)

    def assigned(self, rows: Rows, membership: Tensor) -> LPDStatistics:
        observed = rows.observed.double()
        count, total, square = (power.T @ membership for power in (observed, rows.x, rows.x**2))
        row_counts = membership * observed.sum(1, keepdim=True)
        return LPDStatistics(count, total, square, count.new_zeros(()), row_counts[:, None])

    def updates(self) -> dict[str, Update]:
        return self.gaussian_updates() | self.mixing_updates()

    def gaussian_updates(self) -> dict[str, Update]:
        updates: dict[str, Update] = {}
        for name, own, optimal in (
            ("mean", self.update_mean, self.optimal_mean),
            ("precision", self.update_precision, self.optimal_precision),
        ):
            if name in self.hierarchies:
                updates |= self.hierarchies[name].updates(lambda: self.factors, optimal)
            else:
                updates[name] = (
                    partial(take_gradient_steps, self, name) if name in self.without_closed_form else own
                )
        return updates

    @property
    def without_closed_form(self) -> list[str]:
        conjugate = {
            "mean": isinstance(self.model.mean_prior, Normal),
            "precision": isinstance(self.model.precision_prior, Gamma),
        }
        return [name for name, closed in conjugate.items() if not closed]

    @property
    def approximate(self) -> dict[str, str]:
        reasons = dict.fromkeys(self.without_closed_form, GRADIENT_STEPS)
        return reasons | {
            name: why for each in self.hierarchies.values() for name, why in each.approximate.items()
        }

    def initialise(self, stats: LPDStatistics) -> None:
        if self.without_closed_form or self.model.prior_models:
            # The closed form under the default priors finds the start for the other updates.
            twin = copy(self)
            twin.model, twin.hierarchies = LPDModel(self.model.rows, self.concentration), {}
            twin.update_mean(stats)
            twin.update_precision(stats)
            self.start_hierarchies(stats)
        # Alpha waits: rows that start whole in one process would drive it to 0, where they stay whole.
        for name, update in self.updates().items():
            if name != "concentration":
                update(stats)

    def mixing_updates(self) -> dict[str, Update]:
        return {"concentration": self.update_concentration} if "concentration" in self.factors else {}

    def start_hierarchies(self, stats: LPDStatistics) -> None:
        """Give the hyperparameters factors that suit the present ones of the parameters."""
        for name, hierarchy in self.hierarchies.items():
            self.factors |= hierarchy.start(self.factors[name])

    def optimal_mean(self, stats: LPDStatistics) -> Normal:
        return mean_given_precision(
            self.model.mean_prior, self.factors["precision"].mean, stats.count, stats.total
        )

    def optimal_precision(self, stats: LPDStatistics) -> Gamma:
        mean = self.factors["mean"]
        expected_scatter = stats.scatter(mean.mean) + stats.count * mean.variance
        return precision_given_mean(self.model.precision_prior, stats.count, expected_scatter)

    def update_mean(self, stats: LPDStatistics) -> None:
        self.factors["mean"] = self.optimal_mean(stats)

    def update_precision(self, stats: LPDStatistics) -> None:
        self.factors["precision"] = self.optimal_precision(stats)

    @abstractmethod
    def best_concentration(self, stats: LPDStatistics) -> Tensor: ...

    @abstractmethod
    def block_log_prior(self, stats: LPDStatistics) -> Tensor:
        """Each block's E[log p(z)] up to a constant, with its proportions at their optimum, shape (blocks,)."""

    @abstractmethod
    def take_blocks(self, other: Self, blocks: Tensor) -> None:
        """Take over another guide's local factors of the blocks that this mask marks."""

    def update_concentration(self, stats: LPDStatistics) -> None:
        self.factors["concentration"] = Point(self.best_concentration(stats), CONCENTRATION_RANGE)

    def divergences(self) -> list[Term]:
        if self.model.flat:
            return []
        return [
            self.hierarchies[name].term(self.factors)
            if name in self.hierarchies
            else Term(name, (name,), divergence(self.factors[name], prior))
            for name, prior in (("mean", self.model.mean_prior), ("precision", self.model.precision_prior))
        ]

    def estimate_bound(self, stats: LPDStatistics) -> tuple[float, float]:
        return corrected_bound(self.bound(stats), self.hierarchies.values(), self.factors)

    def bound_given_assignments(self, stats: LPDStatistics) -> Tensor:
        """Every term of the bound but E[log p(z)]."""
        constant, half_precision, mean = self.cell_density()
        constant = constant - self.model.rows.units.log_scale[:, None]
        likelihood = (constant * stats.count - half_precision * stats.scatter(mean)).sum()
        return likelihood + stats.entropy - sum(term.divergence for term in self.divergences())

    def _draw_hyper_sites(self, name: str) -> TorchDistribution:
        """Returns the parameter's factor given them."""
        if name not in self.hierarchies:
            return self.factors[name]
        factor = self.hierarchies[name].draw_hyper_sites(self.factors)
        # Draws of an indicator come with a dimension for the plate of the features, which the parameter fills itself.
        return map_parameters(
            factor, lambda _, value, domain: value.squeeze(-3) if value.dim() > 2 else value
        )

    def draw_processes(self, local: Local) -> Tensor:
        """Sample the means, the precisions and each cell's process."""
        rows = self.model.rows
        factors = {name: self._draw_hyper_sites(name) for name in ("mean", "precision")}
        with self.model.features():
            for name, factor in factors.items():
                pyro.sample(name, factor.to_event(1))
            with pyro.plate("rows", len(rows), dim=-2), pyro.poutine.mask(mask=rows.observed):
                process = pyro.sample("process", Categorical(local["process"]))
                if rows.units.limit is not None:
                    below = self.below_floors()
                    loc, scale = Vindex(below.loc)[..., process], Vindex(below.scale)[..., process]
                    pyro.sample("hidden", NormalBelow(loc, scale, rows.x).mask(rows.censored))
                return process


class VariationalLPD(LPDGuide):
    """Mean-field variational Bayes: Ying et al. (2008), equation 3."""

    def __init__(self, model: LPDModel, learn_concentration: bool = True) -> None:
        super().__init__(model, learn_concentration)
        uniform = model.concentration.new_ones((model.n_blocks, model.n_components))
        self.factors["proportions"] = Dirichlet(uniform, validate_args=False)

    def log_weights(self, rows: Rows) -> Tensor:
        """E[log theta] of each row's block, shape (rows, processes)."""
        concentration = self.factors["proportions"].concentration[self.model.block[rows.span]]
        return concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()

    def responsibilities(self, rows: Rows) -> Local:
        """Li, Ying and Campbell, equation 6."""
        return {"process": (self.log_weights(rows)[:, None] + self.expected_log_density(rows)).softmax(-1)}

    def mixing_updates(self) -> dict[str, Update]:
        return {"proportions": self.update_proportions, **super().mixing_updates()}

    def update_proportions(self, stats: LPDStatistics) -> None:
        """Li, Ying and Campbell, equation 7."""
        concentration = self.concentration + self.model.block_totals(stats.row_counts[:, 0])
        self.factors["proportions"] = Dirichlet(concentration, validate_args=False)

    def best_concentration(self, stats: LPDStatistics) -> Tensor:
        return fit_concentration(self.concentration, self.model.block_totals(stats.row_counts[:, 0]))

    def block_log_prior(self, stats: LPDStatistics) -> Tensor:
        return (self.concentration + self.model.block_totals(stats.row_counts[:, 0])).lgamma().sum(-1)

    def take_blocks(self, other: Self, blocks: Tensor) -> None:
        theirs, ours = other.factors["proportions"].concentration, self.factors["proportions"].concentration
        self.factors["proportions"] = Dirichlet(theirs.where(blocks[:, None], ours), validate_args=False)

    def update_concentration(self, stats: LPDStatistics) -> None:
        """The optimum of alpha and the proportions together."""
        super().update_concentration(stats)
        self.update_proportions(stats)

    def divergences(self) -> list[Term]:
        prior = Dirichlet(self.concentration, validate_args=False)
        return [
            *super().divergences(),
            Term("proportions", ("proportions",), divergence(self.factors["proportions"], prior)),
        ]

    def bound(self, stats: LPDStatistics) -> Tensor:
        assignments = (
            self.model.block_totals(stats.row_counts[:, 0]) * expected_log(self.factors["proportions"])
        ).sum()
        return self.bound_given_assignments(stats) + assignments

    def draw(self, local: Local) -> None:
        with self.model.blocks():
            pyro.sample("proportions", Dirichlet(self.factors["proportions"].concentration[:, None]))
        self.draw_processes(local)


class MaximumLikelihoodLPD(VariationalLPD):
    """Variational EM: Li, Ying and Campbell, equation 8. The model must be ``flat``."""

    def __init__(self, model: LPDModel, learn_concentration: bool = True, min_variance: float = 1e-3) -> None:
        super().__init__(model, learn_concentration)
        # Without a floor, a process that sits on one repeated value has unbounded likelihood.
        self.min_variance = min_variance
        self.domain = constraints.interval(0.0, (1 + 1e-12) / min_variance)
        self.factors["mean"] = Point(self.factors["mean"].mean)
        self.factors["precision"] = Point(self.factors["precision"].mean, self.domain)

    def update_mean(self, stats: LPDStatistics) -> None:
        mean = stats.total / stats.count
        self.factors["mean"] = Point(mean.where(stats.count > EMPTY, self.factors["mean"].v))

    def update_precision(self, stats: LPDStatistics) -> None:
        self._set_variance(stats.scatter(self.factors["mean"].v) / stats.count, stats)

    def _set_variance(self, variance: Tensor, stats: LPDStatistics) -> None:
        precision = 1 / variance.clamp(min=self.min_variance)
        precision = precision.where(stats.count > EMPTY, self.factors["precision"].v)
        self.factors["precision"] = Point(precision, self.domain)


class MaximumPosteriorLPD(MaximumLikelihoodLPD):
    """Li, Ying and Campbell, equation 9. Their exp(-s / variance) is a Gamma(1, s) prior on the precision."""

    def update_mean(self, stats: LPDStatistics) -> None:
        """The paper prints the prior's variance where the denominator needs the process's."""
        prior, variance = self.model.mean_prior, 1 / self.factors["precision"].v
        weighted = variance * prior.mean + prior.variance * stats.total
        self.factors["mean"] = Point(weighted / (variance + prior.variance * stats.count))

    def update_precision(self, stats: LPDStatistics) -> None:
        prior, scatter = self.model.precision_prior, stats.scatter(self.factors["mean"].v)
        self._set_variance((scatter + 2 * prior.rate) / (stats.count + 2 * (prior.concentration - 1)), stats)
