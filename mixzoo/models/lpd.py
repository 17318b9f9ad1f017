"""Latent process decomposition (Rogers et al. 2005) with must-link blocks (Li, Ying and Campbell)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.indexing import Vindex
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import gamma, normal
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.distributions.truncated import AT_LIMIT, NO_LIMIT
from mixzoo.models.base import PlacePrior, Variable
from mixzoo.models.hierarchy.model import ZooModel
from mixzoo.models.hierarchy.prior import PriorModel
from mixzoo.models.hierarchy.targets import Target, Transposed, plain_targets


def blocks_of(rows: Rows) -> np.ndarray:
    """Each row's block. The classes' blocks come first, then the unlabelled rows' in their order."""
    alone = rows.labels < 0
    return np.where(alone, rows.n_classes + alone.cumsum() - 1, rows.labels)


# What a prior can be given for, and the names that no hyperparameter can have.
PARAMETERS = ("mean", "precision", "scale", "variance", "proportions")
RESERVED = ("mean", "precision", "proportions", "process", "x", "hidden", "below_floor", "units")
PLATES = ("rows", "features", "blocks")


@dataclass(eq=False)
class LPDModel(ZooModel):
    """Each block of rows mixes the processes in its own proportions; each cell comes from one process.

    Rows that share a label form one block, and every unlabelled row is a block of its own. The default
    priors are those of Ying et al. (2008), for standardised features.
    """

    plate_nesting: ClassVar[int] = 2
    accepted_priors: ClassVar = {
        "mean": constraints.real,
        "precision": constraints.positive,
        "scale": constraints.positive,
    }

    rows: Rows
    concentration: Tensor  # alpha, (processes,)
    mean_prior: TorchDistribution = field(default_factory=lambda: normal(0.0, 1.0))
    precision_prior: TorchDistribution = field(default_factory=lambda: gamma(20.0, 20.0))
    flat: bool = False
    modelled: Mapping[str, Any] = field(default_factory=dict)  # priors in place of those, as in `Given`

    def __post_init__(self) -> None:
        self.n_components = len(self.concentration)
        self.n_blocks = self.rows.n_classes + int((self.rows.labels < 0).sum())
        self.block = torch.tensor(blocks_of(self.rows))
        self.prior_models = {each.site: each for each in map(self._prior_model, self.modelled)}

    def _prior_model(self, key: str) -> PriorModel:
        if key == "proportions":
            target = Target(key, SparseDirichlet(self.concentration))
            return PriorModel(key, self.modelled[key], target, n_rows=self.n_blocks)
        shape = (self.rows.n_features, self.n_components)
        like = {"mean": normal(0.0, 1.0).expand(shape), "precision": gamma(1.0, 1.0).expand(shape)}
        return PriorModel(key, self.modelled[key], replace(plain_targets(like)[key], form=Transposed()))

    @property
    def reserved_names(self) -> list[str]:
        return [*RESERVED, *PLATES, *["concentration"] * ("proportions" not in self.prior_models)]

    def __call__(self) -> None:
        features = self.features()
        parameters = self.sample_parameters(features, summed=False)
        with pyro.plate("rows", len(self.rows), dim=-2):
            with features, pyro.poutine.mask(mask=self.rows.observed):
                proportions = parameters["proportions"][..., self.block, :, :]
                process = pyro.sample("process", dist.Categorical(proportions))
                mean = Vindex(parameters["mean"])[..., process]
                precision = Vindex(parameters["precision"])[..., process]
                cell = dist.Normal(mean, precision.rsqrt())
                if self.rows.units.limit is None:
                    pyro.sample("x", cell, obs=self.rows.x)
                else:
                    self.observe_above_floors(cell)
            pyro.factor("units", self.rows.log_jacobian[:, None])

    def observe_above_floors(self, cell: dist.Normal) -> None:
        """A censored cell's value is hidden, and known only to lie below its floor."""
        x, censored = self.rows.x, self.rows.censored
        pyro.sample("x", cell.mask(~censored), obs=x)
        hidden = pyro.sample("hidden", cell.mask(censored))
        pyro.factor("below_floor", ((hidden <= x + AT_LIMIT) | ~censored).double().log())

    def sample_parameters(self, features: pyro.plate | None = None, summed: bool = True) -> Parameters:
        values = self.sample_gaussians(features, summed)
        prior = self._prior(
            "proportions", SparseDirichlet(self.concentration), (self.n_blocks, 1), values, summed
        )
        with self.blocks():
            return values | {"proportions": pyro.sample("proportions", prior)}

    def sample_gaussians(self, features: pyro.plate | None = None, summed: bool = True) -> Parameters:
        shape, values = (self.rows.n_features, self.n_components), Parameters()
        priors = {
            name: self._prior(name, own.expand(shape).to_event(1), shape[:1], values, summed)
            for name, own in (("mean", self.mean_prior), ("precision", self.precision_prior))
        }
        with features or self.features(), pyro.poutine.mask(mask=not self.flat):
            return values | {name: pyro.sample(name, prior) for name, prior in priors.items()}

    def _prior(
        self, site: str, own: TorchDistribution, plates: tuple[int, ...], values: Parameters, summed: bool
    ) -> TorchDistribution:
        """The site's prior: its ``own``, or that of its prior's model, whose hyperparameters join ``values``."""
        if site not in self.prior_models:
            return own
        hyper = self.prior_models[site].sample_hyper_sites(summed)
        values.update(hyper)
        return self.prior_models[site].parameter_prior(hyper, plates)

    def features(self) -> pyro.plate:
        return pyro.plate("features", self.rows.n_features, dim=-1)

    def blocks(self) -> pyro.plate:
        return pyro.plate("blocks", self.n_blocks, dim=-2)

    def block_totals(self, per_row: Tensor) -> Tensor:
        """Sum (rows, ...) to (blocks, ...)."""
        return per_row.new_zeros((self.n_blocks, *per_row.shape[1:])).index_add(0, self.block, per_row)

    def log_cell_density(self, mean: Tensor, precision: Tensor, x: Tensor, censored: Tensor) -> Tensor:
        """The Gaussian's log density, or for a censored cell its log probability below the floor."""
        log_density = (precision / (2 * math.pi)).log() / 2 - precision / 2 * (x - mean) ** 2
        if self.rows.units.limit is None:
            return log_density
        # Much further out, as a sampler's first steps can be, the gradient of log_ndtr is NaN.
        z = ((x - mean) * precision.sqrt()).clamp(-1e4, NO_LIMIT)
        return torch.special.log_ndtr(z).where(censored, log_density)

    def log_joint(self, parameters: Parameters) -> Tensor:
        """log p(cell, process) as (..., processes, rows, features): torch is slow to reduce a short last axis."""

        def processes_first(name: str) -> Tensor:
            value = parameters[name]
            return (value if value.dim() > 2 else value[None]).movedim(-1, -3).contiguous()

        mean, precision, proportions = map(processes_first, ("mean", "precision", "proportions"))
        log_density = self.log_cell_density(mean, precision, self.rows.x, self.rows.censored)
        return proportions.log().index_select(-2, self.block) + log_density

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        return (self.log_joint(parameters).logsumexp(-3) * self.rows.observed).sum(
            -1
        ) + self.rows.log_jacobian

    def sample_counts(self, parameters: Parameters) -> Tensor:
        taken = dist.OneHotCategorical(logits=self.log_joint(parameters).movedim(-3, -1)).sample()
        return (taken * self.rows.observed[..., None]).sum(-2)

    def log_prior_of_place(self, parameters: Parameters, counts: Tensor) -> PlacePrior:
        terms = (
            (self.concentration[:, None] + self.block_totals(counts.movedim(1, 0))[:, :, None])
            .lgamma()
            .sum(0)
        )
        return lambda place, component, later: terms[:, place, component]

    def membership(self, parameters: Parameters) -> Tensor:
        return parameters["proportions"][..., self.block, 0, :]

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        units = self.rows.units
        mean, precision = parameters["mean"][:, 0].mT, parameters["precision"][:, 0].mT
        variables = {
            "mean": Variable(("component", "feature"), units.restore(mean)),
            "scale": Variable(("component", "feature"), precision.rsqrt() * units.log_scale.exp()),
            "proportions": Variable(("row", "component"), self.membership(parameters)),
        }
        return variables | self.hyper_variables(parameters, variables)

    def simulate(self, parameters: Parameters) -> Tensor:
        proportions = parameters["proportions"][..., self.block, :, :]
        process = dist.Categorical(proportions.expand(-1, -1, self.rows.n_features, -1)).sample()
        mean, precision = (Vindex(parameters[name])[..., process] for name in ("mean", "precision"))
        return self.rows.units.record(torch.normal(mean, precision.rsqrt()))
