"""The closed-form updates of an emission from an exponential family."""

from collections.abc import Sequence
from copy import copy
from typing import Any, ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor

from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.expectations import divergence_entries
from mixzoo.distributions.joint import Factors, Joint, Parameters
from mixzoo.guides.parts import Derivation
from mixzoo.models.emissions.base import EmissionModel
from mixzoo.models.priors import check_dimension, requirement_like


class Totals(NamedTuple):
    sums: tuple[Tensor, ...]  # each statistic summed over rows, weighted by the responsibilities
    constant: Tensor  # what these rows add to the bound whatever the parameters


class Shapes(NamedTuple):
    means: Tensor  # (components, coordinates)
    covariances: Tensor  # (components, coordinates, coordinates), or (components, coordinates) if diagonal

    def in_blocks(self, components: Any) -> tuple[Tensor, Tensor]:
        """These components' means (components, blocks, size) and covariances (components, blocks, size, size).

        The blocks are independent. A diagonal covariance has one for each coordinate, and a full one is a single block.
        """
        means, covariances = self.means[components], self.covariances[components]
        if covariances.dim() == 2:
            return means[..., None], covariances[..., None, None]
        return means[:, None], covariances[:, None]


class StandIn(NamedTuple):
    """What a search tries its moves on, in place of an emission that is costly to fit."""

    cells: Tensor  # (rows, any), with NaN where a cell is missing
    emission: "Emission | None"  # None asks the search to model the principal components of the cells
    has_structure: bool = True  # False if the rows look like noise


GaussianIn = Literal["cells", "scores"] | None


class Emission(EmissionModel, Derivation):
    """An exponential family: log p(x) = sum_i statistic_i(x) * coefficient_i + log_base(x), cell by cell.

    A subclass gives `priors`, `likelihood`, `statistics` and `coefficients`. If it gives no `update`, one is derived.

    Arguments of the methods
    ------------------------
    x : Tensor of shape (rows, features)
        The cells of the emission's columns.
    observed : Tensor of shape (rows, features)
        False where a cell is missing.
    prior, priors, given : dict of Distribution
        Priors by the parameter's name: the part's own, or those ``given`` in their place.
    q : dict of Distribution
        The part's current factors, by the parameter's name.
    shape : tuple of int
        (components, features).
    parameters, args : Tensor
        Values of the parameters by name, perhaps with leading dimensions of draws.
    weight, choice : Tensor of shape (rows, components)
        The responsibilities, and each row's sampled component as a one-hot vector.
    sums, totals : sequence of Tensor
        Each of the `statistics`, summed over rows under the responsibilities.
    strength : float or None
        How many rows a prior that is taken from the data is worth.
    n_rows : float
        How many rows the fit has.
    units : Units
        How the cells were standardised.
    prefix : str
        What the names of the part's sites start with.
    fitted : tuple of dict and Tensor, or None
        The factors of a fit, and a component for each row that is drawn from its responsibilities.
    saved : dict
        What `to_saved` returned.
    """

    # See `Guide.settling_rounds`. It is for an emission whose statistics depend much on its factors.
    settling_rounds: ClassVar[int] = 0
    # Why Gibbs sampling cannot use the emission's updates, if it cannot.
    no_sampler: ClassVar[str | None] = None
    # Whether all components have the same parameters, so that its columns say nothing of the clusters.
    is_shared_by_all: ClassVar[bool] = False
    # The key under which an estimator's ``chosen_`` lists its columns, if it does.
    listed_as: ClassVar[str | None] = None

    @property
    def converges_by_cell(self) -> bool:
        """Whether the tolerance counts for each cell, as it must where many features each keep gaining a little."""
        return False

    @property
    def approximate_local_step(self) -> str | None:
        """Why the emission's own local factors are not at their optimum, if they are not."""
        return None

    def statistics(self, x: Tensor) -> Sequence[Tensor]:
        """The sufficient statistics of each cell, each (rows, features)."""
        raise NotImplementedError(f"{type(self).__name__} must define statistics().")

    def coefficients(self, q: Factors) -> Sequence[Tensor]:
        """The expectation under q of what multiplies each statistic, each (components, features)."""
        raise NotImplementedError(f"{type(self).__name__} must define coefficients().")

    def log_base(self, x: Tensor) -> Tensor:
        """The part of log p(x) that holds no parameter, shape (rows, features)."""
        return torch.zeros_like(x)

    # The rest follows from those.

    def accepts(self, shape: tuple[int, int]) -> dict[str, Any]:
        """A user's emission that declares no `accepted_priors` takes another prior on any of its parameters."""
        if self.accepted_priors or type(self).__module__.startswith("mixzoo."):
            return self.accepted_priors
        own = {name: prior for name, prior in self.priors(shape).items() if not isinstance(prior, Joint)}
        return {name: requirement_like(prior) for name, prior in own.items()}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "Emission":
        for name, prior in self.priors(shape).items():
            if name in given and prior.event_shape:
                check_dimension(name, given[name], prior.event_shape[-1])
        twin = copy(self)
        vars(twin)["given_priors"] = {**self.given_priors, **given}
        return twin

    def _cells(self, x: Tensor, observed: Tensor) -> list[Tensor]:
        return [value.where(observed, 0.0) for value in self.statistics(x.where(observed, self.placeholder))]

    def _row_base(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.log_base(x.where(observed, self.placeholder)).where(observed, 0.0).sum(-1)

    def expected_log_likelihood(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """E[log p(row | component)] without `log_base`, shape (rows, components)."""
        pairs = zip(self._cells(x, observed), self.coefficients(q), strict=True)
        return torch.stack([cells @ coefficient.T for cells, coefficient in pairs]).sum(0)

    def totals(self, q: Factors, x: Tensor, observed: Tensor, weight: Tensor) -> Totals:
        """The statistics summed over rows under ``weight``, the responsibilities of shape (rows, components)."""
        sums = tuple(weight.T @ cells for cells in self._cells(x, observed))
        return Totals(sums, weight.sum(1) @ self._row_base(x, observed))

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        """The expected log likelihood of the rows behind the sums."""
        return torch.stack(
            [(total * each).sum() for total, each in zip(sums, self.coefficients(q), strict=True)]
        ).sum()

    def guess(self, sums: Sequence[Tensor]) -> Factors:
        """Any factors that start better from these sums than by their updates."""
        return {}

    def draw_cells(self, q: Factors, x: Tensor, observed: Tensor, choice: Tensor, prefix: str) -> None:
        """Sample any latent sites that `observe` has."""

    def enumerable(self, q: Factors) -> Any:
        """The emission for SVI, with the sites of `draw_cells` summed over exactly where that is possible."""
        return self

    def point(self, q: Factors) -> Parameters:
        """A point estimate of each parameter: by default its posterior mean."""
        return {name: factor.mean for name, factor in q.items()}

    def log_predictive(self, q: Factors, x: Tensor, observed: Tensor) -> Tensor:
        """The log density of new rows, shape (rows, components)."""
        return self.log_likelihood(self.point(q), x, observed)

    def distances(self, q: Factors) -> Tensor:
        """The symmetric KL divergence between the components' posteriors, shape (components, components)."""
        total = torch.zeros((), dtype=torch.float64)
        for factor in q.values():
            pair = (
                map_parameters(factor, lambda _, value, domain: value[None]),
                map_parameters(factor, lambda _, value, domain: value[:, None]),
            )
            one_way = divergence_entries(*pair)
            total = total + one_way.reshape(*one_way.shape[:2], -1).sum(-1)
        return total + total.T

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        """Each component's mean and variance of each feature."""
        cell = self.likelihood(**self.point(q))
        return cell.mean, cell.variance

    # What a search asks. Each answer has a default that suits any emission.

    @property
    def core(self) -> "Emission":
        """The emission within any that wrap it."""
        return self

    @property
    def gaussian_in(self) -> GaussianIn:
        """What the components are Gaussians of, if of anything. Only then is there a covariance prior to tune."""
        return None

    @property
    def stand_in_needs_a_fit(self) -> bool:
        """Whether `stand_in` has to be given ``fitted``."""
        return False

    def without_background(self) -> "Emission":
        """The emission of the rows that belong to a component."""
        return self

    def sums_without_background(self, sums: Sequence[Tensor]) -> Sequence[Tensor]:
        """The sums of those rows."""
        return sums

    def describe(self) -> dict[str, Any]:
        """Its entries in an estimator's ``chosen_``."""
        return {}

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        """Coordinates for the k-means start and for splitting components, shape (rows, any)."""
        return x.where(observed, x.sum(0) / observed.sum(0).clamp(min=1))

    def stand_in(self, x: Tensor, observed: Tensor, fitted: tuple[Factors, Tensor] | None) -> StandIn:
        """By default the emission itself."""
        return StandIn(x.where(observed, torch.nan), self)

    def log_overlaps(self, q: Factors) -> Tensor | None:
        """The log Bhattacharyya coefficient of each pair of components. None keeps every pair in separate clusters."""
        return None

    def shapes(self, q: Factors) -> Shapes | None:
        """The components as Gaussians in the coordinates of `embed`, if they are bell-shaped there."""
        return None

    def prior_penalty(self, n_rows: float) -> float:
        """In nats, how far the bound overstates the evidence because `tuned` took a prior from so many rows."""
        return 0.0

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        """This emission with any prior that it takes from the data set from these sums."""
        return self
