"""What every closed-form guide does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.point import Point
from mixzoo.models.base import Model, has_rows

# Probabilities of the discrete sites by name, rows on the first axis and outcomes on the last.
Local = dict[str, Tensor]
PyroProgram = Callable[[], None]

M = TypeVar("M", bound=Model)
S = TypeVar("S", bound=Statistics)


class Term(NamedTuple):
    """What some sites cost the bound, so that a check can tell which term of it is wrong.

    Attributes
    ----------
    name : str
        What `check_guide` calls the term.
    sites : tuple of str
        The model's sites that it covers.
    divergence : Tensor or float
        The expectation of log q - log p over those sites.
    """

    name: str
    sites: tuple[str, ...]
    divergence: Tensor | float


class Guide(ABC, Generic[M, S]):
    """A variational posterior that updates itself in closed form, and a Pyro guide for its model.

    ``factors`` holds the distribution of each continuous site. Updates put new factors there and never
    write into the old ones. The assignments' distributions follow from the factors, chunk by chunk.

    Parameters
    ----------
    model : Model
        The model whose posterior is approximated.

    Arguments of the methods
    ------------------------
    rows : Rows
        A chunk of the table.
    local : dict of Tensor
        The probabilities of each discrete site, with rows on the first axis and outcomes on the last.
    membership : Tensor of shape (rows, components)
        Each row's probabilities of the components.
    stats : Statistics
        What `statistics` returned, summed over all chunks.
    """

    # The attributes that, with the latest statistics, are all that a checkpoint has to hold.
    state: ClassVar[tuple[str, ...]] = ("factors",)

    def __init__(self, model: M) -> None:
        self.model = model
        self.factors: Factors = {}

    # The local step. A guide without local variables leaves it out.

    def responsibilities(self, rows: Rows) -> Local:
        """The distributions of the assignments of these rows."""
        return {}

    def statistics(self, rows: Rows, local: Local) -> S:
        """All that the updates and the bound need to know of these rows, as sums over them."""
        return cast(S, Statistics())

    def assigned(self, rows: Rows, membership: Tensor) -> S:
        """The statistics to start from, given each row's ``membership`` of shape (rows, components)."""
        return self.statistics(rows, {"component": membership})

    @property
    def settling_rounds(self) -> int:
        """The global steps with fixed memberships after which the statistics of `assigned` are a fair start."""
        return 0

    def settle(self, stats: S) -> None:
        """One of the `settling_rounds`."""
        self.global_step(stats)

    def local_step(self, rows: Rows) -> S:
        """The statistics of these rows under their optimal responsibilities."""
        return self.statistics(rows, self.responsibilities(rows))

    def possible(self) -> Local:
        """Like `responsibilities` of all rows, but above 0 wherever the model allows the outcome."""
        return {name: torch.ones_like(share) for name, share in local_factors(self).items()}

    def before_sweep(self) -> None:
        """Prepare for a local step over all rows."""

    def after_sweep(self, stats: S) -> None:
        """Note what the next sweep needs to know of this one."""

    # The global step

    @abstractmethod
    def updates(self) -> dict[str, Callable[[S], None]]:
        """Each factor's coordinate update by the factor's name, in the order in which they run."""

    def global_step(self, stats: S) -> None:
        """Run each of the `updates` once, in order."""
        for update in self.updates().values():
            update(stats)

    def initialise(self, stats: S) -> None:
        """Set every factor from the statistics of `assigned`."""
        self.global_step(stats)

    # The bound

    @abstractmethod
    def bound(self, stats: S) -> Tensor:
        """Pyro's ELBO for this guide, in closed form and with every constant."""

    def bound_given(self, local: Local) -> Tensor:
        """The bound with these probabilities of the assignments of all rows. The guide is left as it was."""
        if not has_rows(self.model):
            return self.bound(cast(S, Statistics()))
        twin, stats = self.copy(), self.statistics(self.model.rows, local)
        twin.after_sweep(stats)
        twin.before_sweep()
        return twin.bound(stats)

    def estimate_bound(self, stats: S) -> tuple[float, float]:
        """The bound to report, and its Monte Carlo standard error."""
        return float(self.bound(stats)), 0.0

    def divergences(self) -> list[Term]:
        """The terms that `bound` subtracts for its factors. Listing them is optional."""
        return []

    def objective(self, stats: S) -> Tensor:
        """The value whose change decides convergence. It is the bound, unless that is costly."""
        return self.bound(stats)

    @property
    def approximate(self) -> dict[str, str]:
        """The updates that are not exact coordinate optima, each with the reason."""
        return {}

    @property
    def not_a_bound(self) -> str | None:
        """Why `bound` is no lower bound on the log evidence, or None if it is one."""
        if any(isinstance(factor, Point) for factor in self.factors.values()):
            return "the parameters are point estimates"
        return None

    @property
    def n_observations(self) -> int:
        """The number of rows or cells. A tolerance is a change in the objective for each of them."""
        return len(self.model.rows) if has_rows(self.model) else 1

    # The Pyro guide

    @abstractmethod
    def draw(self, local: Local) -> None:
        """Sample every latent site of the model."""

    def __call__(self) -> None:
        self.draw(local_factors(self))

    def fitted_model(self) -> M:
        """The model, with any hyperparameters that this guide has learned."""
        return self.model

    def enumerable(self, local: Local) -> tuple[PyroProgram, PyroProgram]:
        """A model and guide with this ELBO, in which Pyro can sum over the assignments exactly."""
        return self.fitted_model(), lambda: self.draw(local)

    def copy(self) -> Self:
        """An independent guide in the same state, on the same model."""
        twin = copy(self)
        twin.factors = dict(self.factors)
        return twin


def local_factors(guide: Guide) -> Local:
    """The distributions of the assignments of all rows. Empty if the model has none."""
    return guide.responsibilities(guide.model.rows) if has_rows(guide.model) else {}
