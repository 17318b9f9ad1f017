"""What every generative model offers to generic inference."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import pyro
from pyro.distributions import OneHotCategorical
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.joint import Parameters

# One term of the assignments' log prior, shape (draws,). Its arguments are a position in the order of the
# components, the component that is put there, and the components that come later.
PlacePrior = Callable[[int, int, tuple[int, ...]], Tensor]

# The size assumed for a model that does not show its data.
CELLS_WITHOUT_ROWS = 2**12


class Variable(NamedTuple):
    """A quantity to report: draws along the first axis, then one axis for each name in ``dims``."""

    dims: tuple[str, ...]
    draws: Tensor


class Model(ABC):
    """A Pyro model, callable with no arguments.

    Calling it samples every site, assignments included. `summed` is the same model with the
    assignments summed out, as NUTS and autoguides need it.

    Attributes
    ----------
    rows : Rows, optional
        The table, for a guide that works through it chunk by chunk.
    n_components : int, optional
        For a model that assigns rows or cells to components.

    Arguments of the methods
    ------------------------
    parameters : dict of Tensor
        What `sample_parameters` returned, usually with a leading dimension of draws.
    variables : dict
        What `variables` returned.
    counts : Tensor of shape (draws, rows, components)
        What `sample_counts` returned.
    """

    plate_nesting: ClassVar[int] = 1

    rows: Rows
    n_components: int
    flat: bool = False  # leave the priors out, for maximum likelihood

    @abstractmethod
    def __call__(self) -> None:
        """Sample the parameters and the assignments, and observe the data."""

    @abstractmethod
    def sample_parameters(self) -> Parameters:
        """Sample the continuous sites."""

    # With these four, `compare` matches components across draws and reports in the units of the data. A model that
    # lacks `variables` is recorded, and compared site by site.

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        """Each row's log density in the units of the data, assignments summed out, shape (..., rows)."""
        raise NotImplementedError

    def membership(self, parameters: Parameters) -> Tensor:
        """How much of each row each component explains, shape (draws, rows, components)."""
        raise NotImplementedError

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        """The quantities that users read, in the units of the data."""
        raise NotImplementedError

    def simulate(self, parameters: Parameters) -> Tensor:
        """A replicate of the table for each draw, in the units of the data, shape (draws, rows, features)."""
        raise NotImplementedError

    def judged(self, variables: dict[str, Variable]) -> list[str]:
        """The variables by which samplers are judged and methods compared: those that are not for a row."""
        return [name for name, variable in variables.items() if "row" not in variable.dims]

    @property
    def work_per_draw(self) -> int:
        """The entries of the largest array that the model makes for one draw."""
        return len(self.rows) * work_per_row(self) if has_rows(self) else CELLS_WITHOUT_ROWS

    @property
    def coupled(self) -> str | None:
        """Why the assignments cannot be summed out, or None if they can."""
        return None

    def summed(self) -> None:
        """The same model with the assignments summed out."""
        if not has_components(self):
            self()
            return
        if self.coupled:
            raise ValueError(f"The assignments cannot be summed out: {self.coupled}.")
        with _PlateDimensions():
            log_likelihood = self.log_likelihood(self.sample_parameters())
        with pyro.plate("rows", len(self.rows), dim=-self.plate_nesting):
            pyro.factor("x", log_likelihood.reshape(log_likelihood.shape + (1,) * (self.plate_nesting - 1)))

    # Relabelling the components, for the evidence. The defaults suit an ordinary mixture with a symmetric prior.

    @property
    def n_fixed_components(self) -> int:
        """How many of the first components the labels hold in place."""
        return 0

    def sample_counts(self, parameters: Parameters) -> Tensor:
        """Assignments drawn given the parameters, counted for each row, shape (draws, rows, components)."""
        return OneHotCategorical(self.membership(parameters)).sample()

    def log_prior_of_place(self, parameters: Parameters, counts: Tensor) -> PlacePrior:
        """The assignments' log prior as a sum over places, up to what no relabelling changes."""
        return lambda place, component, later: counts.new_zeros(len(counts))

    def with_priors(self) -> Self:
        """The Bayesian twin of a maximum-likelihood model, which itself has no posterior."""
        model = copy(self)
        model.flat = False
        return model


class _PlateDimensions(Messenger):
    """Pyro's `Predictive`, which ArviZ uses, passes draws without the plates' dimensions of size 1. Restore them."""

    def _pyro_post_sample(self, site: Any) -> None:
        if not site_is_subsample(site):
            shape, value = site["fn"].shape(), site["value"]
            if value.dim() < len(shape) and value.numel() == shape.numel():
                site["value"] = value.reshape(shape)


def has_rows(model: Model) -> bool:
    return isinstance(getattr(model, "rows", None), Rows)


def has_components(model: Model) -> bool:
    return hasattr(model, "n_components")


def work_per_row(model: Model) -> int:
    """The entries that one row has in an array of rows x features x components."""
    return model.rows.n_features * (model.n_components if has_components(model) else 1)
