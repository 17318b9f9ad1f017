"""Closed-form updates of the negative binomial with size factors.

A cell's Poisson rate gets a Gamma factor for each component, at its optimum. A row's inverse size gets one Gamma factor
for all components, which is the optimum under the prior's typical counts and so needs no update.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyro
import torch
from pyro.distributions import Gamma
from scipy import stats
from torch import Tensor

from mixzoo.distributions.doubles import gamma, tensor
from mixzoo.distributions.expectations import divergence_entries, expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import Emission, StandIn, Totals
from mixzoo.guides.parts import computed_once_a_step
from mixzoo.models.emissions.counts import SIZE_SHAPE, NegativeBinomialModel
from mixzoo.models.hierarchy.targets import Target

# The typical counts come from the same rows, so under a stronger prior a single component would cost next to nothing.
LARGEST_STRENGTH = 16.0
# From counts that are nearly all zero or huge, to counts that are nearly Poisson.
LEAST_SHAPE, LARGEST_SHAPE = 0.05, 200.0
# A feature's dispersion is drawn towards the common one as if by this many rows.
COMMON_DISPERSION_ROWS = 10.0
# More features have enough principal components for a search to work on those.
MOST_SEARCHED_AS_COUNTS = 40


class CountSums(NamedTuple):
    """Over each component's rows, with w a row's inverse size. The shapes are (components, features)."""

    n_rows: Tensor
    scaled_rate: Tensor  # of E[w] E[rate]
    log_scaled_rate: Tensor  # of E[log w] + E[log rate]
    # The dispersion is measured from these.
    inverse_size: Tensor  # of E[w]
    scaled: Tensor  # of E[w] x
    scaled_square: Tensor  # of its square


class LocalRates(NamedTuple):
    inverse_size: Gamma  # (rows,)
    odds: Tensor  # (rows, components, features): a cell's rate is Gamma(shape + x, 1 + odds)
    log_rate: Tensor  # log(1 + odds)


class NegativeBinomial(NegativeBinomialModel, Emission):
    saved_as = "negative_binomial"
    saved_fields = ("typical", "shape", "strength", "size_prior")
    no_sampler = "it has no move for a cell's Poisson rate"
    settling_rounds = 1
    needs_prefix = True

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        own = super().targets(shape)
        return own | {"mean": replace(own["inverse_mean"], power=-1.0)}

    @property
    def converges_by_cell(self) -> bool:
        return True

    def inverse_size(self, x: Tensor, observed: Tensor) -> Gamma:
        log_mean, _ = self.size_factor(1 / tensor(self.typical), x, observed)
        concentration = self.size_prior[0] + observed.double() @ tensor(self.shape)
        return Gamma(concentration, concentration / log_mean.exp(), validate_args=False)

    def size_cost(self, inverse_size: Gamma) -> Tensor:
        return divergence_entries(inverse_size, gamma(*self.size_prior))

    @computed_once_a_step
    def local_rates(self, q: Factors, x: Tensor, observed: Tensor) -> LocalRates:
        inverse_size = self.inverse_size(x, observed)
        odds = inverse_size.mean[:, None, None] * (tensor(self.shape) * q["inverse_mean"].mean)
        return LocalRates(inverse_size, odds, odds.log1p())

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        shape = tensor(self.shape) * observed
        log_rate = self.local_rates(q, x, observed).log_rate
        return shape @ expected_log(q["inverse_mean"]).T - (log_rate @ (shape + x)[..., None])[..., 0]

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        inverse_size, odds, log_rate = self.local_rates(q, x, observed)
        seen, w, shape = observed.double(), inverse_size.mean[:, None], tensor(self.shape)
        # Each cell's rate is Gamma(shape + x, 1 + odds). Its terms are weighted by the responsibilities.
        concentration, cell_weight = shape + x, weight[..., None] * seen[:, None]
        weighted_rate = cell_weight * concentration[:, None] / (1 + odds)
        weighted_log_rate = cell_weight * log_rate
        log_scaled = seen * (concentration.digamma() + expected_log(inverse_size)[:, None])
        sums = CountSums(
            n_rows=weight.T @ seen,
            scaled_rate=torch.einsum("n,nkg->kg", inverse_size.mean, weighted_rate),
            log_scaled_rate=weight.T @ log_scaled - weighted_log_rate.sum(0),
            inverse_size=weight.T @ (w * seen),
            scaled=weight.T @ (w * x),
            scaled_square=weight.T @ (w * x) ** 2,
        )
        # The Poisson's log likelihood, the rate's entropy, and the -E[log rate] of its prior.
        of_cells = concentration + concentration.lgamma() - shape * concentration.digamma() - (x + 1).lgamma()
        same_in_all_components = weight.sum(1) @ ((seen * of_cells).sum(1) - self.size_cost(inverse_size))
        by_component = -torch.einsum("ng,nkg->", x, weighted_log_rate) - weighted_rate.sum()
        return Totals(tuple(sums), same_in_all_components + by_component)

    def update(self, prior: Factors, q: Factors, count: Tensor, scaled_rate: Tensor, *_: Tensor) -> Factors:
        """A cell's rate is Gamma(shape, shape w inverse_mean), to which the inverse mean's Gamma prior is conjugate."""
        before, shape = prior["inverse_mean"], tensor(self.shape)
        after = Gamma(
            before.concentration + shape * count, before.rate + shape * scaled_rate, validate_args=False
        )
        return {"inverse_mean": after}

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        own, shape, inverse_mean = CountSums(*sums), tensor(self.shape), q["inverse_mean"]
        normaliser = shape * (shape.log() + expected_log(inverse_mean)) - shape.lgamma()
        return (
            own.n_rows * normaliser + shape * (own.log_scaled_rate - inverse_mean.mean * own.scaled_rate)
        ).sum()

    def guess(self, sums: Sequence[Tensor]) -> Factors:
        """Where the updates would end if all rows had one size, which for low counts takes them long to reach."""
        own, tuned = CountSums(*sums), self.tuned(None, sums)
        strength, shape, typical = tuned.strength, tensor(tuned.shape), tensor(self.typical)
        concentration = strength + shape * own.n_rows
        # The positive root of a quadratic in the mean.
        linear, constant = shape * own.scaled + strength * (typical - shape), strength * typical * shape
        mean = (linear + (linear**2 + 4 * concentration * constant).sqrt()) / (2 * concentration)
        return {"inverse_mean": Gamma(concentration, concentration * mean, validate_args=False)}

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        """Take the dispersions from the variance within components, and the prior's strength from that between them."""
        own, typical = CountSums(*sums), tensor(self.typical)
        shape = shapes_by_moments(own.n_rows, own.inverse_size, own.scaled, own.scaled_square)
        count = own.n_rows.clamp(min=1e-9)
        by_chance = (own.inverse_size / count / typical + 1 / shape) / count
        weight = own.n_rows.clamp(max=1) / (by_chance + 1 / LARGEST_STRENGTH) ** 2
        between = float(
            (weight * ((own.scaled / count / typical - 1) ** 2 - by_chance)).sum() / (weight.sum() + 1e-300)
        )
        return replace(self, shape=shape.numpy(), strength=1 / max(between, 1 / LARGEST_STRENGTH))

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        inverse_size, odds, _ = self.local_rates(q, x, observed)
        pyro.sample(prefix + "inverse_size", inverse_size)
        rate = Gamma(tensor(self.shape) + x, 1 + (choice[..., None] * odds).sum(-2))
        pyro.sample(prefix + "cell_rate", rate.mask(observed).to_event(1))

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """The bound that a further row would add."""
        inverse_size, shape = self.inverse_size(x, observed), tensor(self.shape) * observed
        of_size = shape.sum(1) * expected_log(inverse_size) - self.size_cost(inverse_size)
        of_row = self.log_coefficient(x, observed) + shape @ tensor(self.shape).log() + of_size
        return self.expected_log_likelihood(q, x, observed) + of_row[:, None]

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        """Those of a row of size 1."""
        mean = 1 / q["inverse_mean"].mean
        return mean, mean + mean**2 / tensor(self.shape)

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        """The counts at size 1, on the scale on which their variance is about 1 whatever their mean."""
        shape, typical = tensor(self.shape), tensor(self.typical)
        scaled = (x * self.inverse_size(x, observed).mean[:, None]).where(observed, typical)
        return 2 * shape.sqrt() * (scaled / shape).sqrt().asinh()

    def stand_in(self, x: Tensor, observed: Tensor, fitted: tuple[Factors, Tensor] | None) -> StandIn:
        if x.shape[1] <= MOST_SEARCHED_AS_COUNTS:
            return super().stand_in(x, observed, fitted)
        return StandIn(self.embed(x, observed), None)

    def describe(self) -> dict[str, Any]:
        return {"emission": "negative_binomial", "size_factors": True}


def start_counts(x: Tensor, observed: Tensor) -> NegativeBinomial:
    """The emission for these counts, with the typical counts and dispersions that they have as one component."""
    typical = (x.sum(0) + 0.5) / (observed.sum(0) + 0.5)
    first = before_any_fit(typical.numpy(), ((observed.double() @ typical + 1) / (x.sum(1) + 1)).numpy())
    w, seen = first.inverse_size(x, observed).mean[:, None], observed.double()
    return as_one_component(first, seen.sum(0), (w * seen).sum(0), (w * x).sum(0), (w * x).square().sum(0))


def before_any_fit(typical: np.ndarray, inverse_depths: np.ndarray) -> NegativeBinomial:
    """With a prior of the sizes that is fitted to these, each the typical total over a row's own.

    Under a narrower one a shallow row would go to whichever component has the lowest counts.
    """
    # Equal depths have no shape of highest likelihood.
    differ = inverse_depths.max() > 1.1 * inverse_depths.min()
    shape = min(stats.gamma.fit(inverse_depths, floc=0)[0], SIZE_SHAPE) if differ else SIZE_SHAPE
    size_prior = float(shape), float(shape / inverse_depths.mean())
    return NegativeBinomial(typical, np.ones(len(typical)), size_prior=size_prior)


def as_one_component(
    first: NegativeBinomial, count: Tensor, inverse_size: Tensor, scaled: Tensor, scaled_square: Tensor
) -> NegativeBinomial:
    """From those of the `CountSums`, each of shape (features,)."""
    shapes = shapes_by_moments(count[None], inverse_size[None], scaled[None], scaled_square[None])
    return replace(first, typical=((scaled + 0.5) / (count + 0.5)).numpy(), shape=shapes.numpy())


def shapes_by_moments(n_rows: Tensor, inverse_size: Tensor, scaled: Tensor, scaled_square: Tensor) -> Tensor:
    """From those of the `CountSums`. A scaled count of mean m has the variance m E[w] + m^2 / shape."""
    count, spare = n_rows.clamp(min=1e-9), (n_rows - 1).relu()
    mean = scaled / count
    poisson = spare * mean * inverse_size / count
    excess = ((scaled_square - mean * scaled).where(spare > 0, 0.0) - poisson).sum(0)
    square = (spare * mean**2).sum(0)
    # A feature shows its dispersion as far as that, and not the Poisson noise, makes up its variance. So a
    # column of zeros shows none.
    own, common = excess / (square + 1e-9), tensor(0.1)
    for _ in range(5):
        rows = spare.sum(0) * (common * square / (common * square + poisson.sum(0) + 1e-9)) ** 2
        common = ((rows * own).sum() / (rows.sum() + 1e-9)).clamp(1 / LARGEST_SHAPE, 1 / LEAST_SHAPE)
    dispersion = (rows * own.relu() + COMMON_DISPERSION_ROWS * common) / (rows + COMMON_DISPERSION_ROWS)
    return (1 / dispersion).clamp(LEAST_SHAPE, LARGEST_SHAPE)
