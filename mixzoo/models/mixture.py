"""A mixture, composed of weights, emissions and supervision."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.rows import Rows
from mixzoo.data.units import Units
from mixzoo.distributions.doubles import as_double, tensor
from mixzoo.distributions.joint import Factors, Parameters, Sampled
from mixzoo.models.base import PlacePrior, Variable
from mixzoo.models.emissions.base import EmissionModel, Emitted
from mixzoo.models.emissions.hidden import HiddenGaussianModel
from mixzoo.models.hierarchy.model import ZooModel
from mixzoo.models.hierarchy.prior import PriorModel
from mixzoo.models.parts import Part
from mixzoo.models.supervision import SupervisionModel
from mixzoo.models.weights import WeightPrior

T = TypeVar("T")
E = TypeVar("E", bound=EmissionModel)


@dataclass(frozen=True)
class FeatureGroup(Generic[E]):
    """An emission and the columns that it covers. In a mixed table its sites carry a prefix."""

    emission: E
    columns: slice | np.ndarray = field(default_factory=lambda: slice(None))
    prefix: str = ""

    def cells(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The group's standardised cells and whether each is observed, both of shape (rows, its features)."""
        return rows.x[:, self.columns], rows.observed[:, self.columns]

    def units(self, units: Units) -> Units:
        """The group's share of the table's units."""
        return units.take(self.columns)

    def prefixed(self, values: dict[str, T]) -> dict[str, T]:
        return {self.prefix + name: value for name, value in values.items()}


# Sites that the zoo's emissions have for each row.
OF_EMISSIONS = (
    "x",
    "missing",
    "hidden",
    "row_scale",
    "stray",
    "scores",
    "inverse_size",
    "cell_rate",
    "noise_floor",
)


def parts_of(
    weights: Part, supervision: Part, groups: tuple[FeatureGroup, ...], n_components: int, units: Units
) -> list[tuple[Part, tuple[int, int], str]]:
    """A mixture's parts in the order of its guide, each with its (components, features) and its prefix."""
    whole = (n_components, len(units.scale))
    emissions = [
        (group.emission, (n_components, len(group.units(units).scale)), group.prefix) for group in groups
    ]
    return [(weights, whole, ""), (supervision, whole, ""), *emissions]


@dataclass(eq=False)
class MixtureModel(ZooModel):
    """Each row picks one component, which emits all of its cells.

    ``row_weights`` raises each row's likelihood to a power, as `pyro.poutine.scale` does.
    """

    rows: Rows
    n_components: int
    weights: WeightPrior
    feature_groups: tuple[FeatureGroup, ...]
    supervision: SupervisionModel
    row_weights: np.ndarray | None = None
    flat: bool = False
    # Priors in place of the parts' own, as in `Given`, each by a name that has its group's prefix.
    modelled: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shape = (self.n_components, self.rows.n_features)
        self.weight_priors = self.weights.priors(shape)
        self.supervision_priors = self.supervision.priors(shape)
        # Each emission's priors as it declares them, and with any that the user has given in their place.
        self.declared_priors, self.emission_priors = [], []
        for group in self.feature_groups:
            priors = group.emission.priors((self.n_components, len(group.units(self.rows.units).scale)))
            own = {name: as_double(prior) for name, prior in priors.items()}
            given = {
                name: prior.expand(own[name].batch_shape)
                for name, prior in group.emission.given_priors.items()
            }
            self.declared_priors.append(own)
            self.emission_priors.append(own | given)
        self.prior_models = {each.site: each for each in self._prior_models()} if self.modelled else {}

    @property
    def parts(self) -> list[tuple[Part, tuple[int, int], str]]:
        """Each part with its shape and its prefix."""
        return parts_of(
            self.weights, self.supervision, self.feature_groups, self.n_components, self.rows.units
        )

    def _prior_models(self) -> list[PriorModel]:
        return [
            PriorModel(prefix + name, self.modelled[prefix + name], target, prefix)
            for part, shape, prefix in self.parts
            for name, target in part.targets(shape).items()
            if prefix + name in self.modelled
        ]

    @property
    def reserved_names(self) -> list[str]:
        of_parts = [
            prefix + name
            for part, shape, prefix in self.parts
            for name in (*part.priors(shape), *OF_EMISSIONS)
        ]
        return [*of_parts, "rows", "component", "mass", "units", "normaliser", "labelled", "label"]

    def __call__(self) -> None:
        rows, supervision = self.rows, self.supervision
        parameters = self.sample_parameters(summed=False)
        label_parameters = self.label_parameters(parameters)

        with pyro.plate("rows", len(rows), dim=-1), self.weighted_rows():
            # Each row draws its component. A truncated process, a fixed class or a random field leaves the
            # weights unnormalised, and Categorical would hide that, so their sum enters as a factor.
            logits = supervision.component_logits(self.log_weights(parameters), label_parameters, rows)
            pyro.factor("mass", logits.logsumexp(-1))
            component = pyro.sample("component", dist.Categorical(logits=logits))
            choice = one_hot(component, self.n_components)

            # That component emits the row's label, if labels are a feature, and then its cells.
            supervision.observe_labels(choice, label_parameters, rows)
            for group in self.feature_groups:
                x, observed = group.cells(rows)
                own = self.emission_parameters(group, parameters)
                group.emission.observe(own, x, observed, choice, group.prefix)

            # The cells are standardised. This factor puts their density in the units of the data.
            pyro.factor("units", rows.log_jacobian)

        # A random field has a normaliser, and its cannot-links are observations on pairs of rows.
        pyro.factor("normaliser", tensor(supervision.log_constant(self.n_components)))
        supervision.observe_links(component)

    def sample_parameters(self, summed: bool = True) -> Parameters:
        with pyro.poutine.mask(mask=not self.flat):
            parameters = self.sample_part(self.weights, self.weight_priors, "", summed)
            parameters = parameters | self.sample_part(self.supervision, self.supervision_priors, "", summed)
            for group, priors in zip(self.feature_groups, self.emission_priors, strict=True):
                parameters |= group.prefixed(self.sample_part(group.emission, priors, group.prefix, summed))
        return parameters

    def sample_part(self, part: Part, priors: Factors, prefix: str, summed: bool = True) -> Parameters:
        """A part's parameters with any hyperparameters, by their names without the prefix."""
        modelled = {
            name: Sampled(partial(self.prior_models[prefix + name].sample, summed))
            for name in priors
            if prefix + name in self.prior_models
        }
        return part.sample(priors | modelled, prefix)

    def weighted_rows(self) -> Any:
        """A context that scales each row's log probability by its weight."""
        if self.row_weights is None:
            return pyro.poutine.scale(scale=1.0)
        # Pyro wants a scale above 0.
        return pyro.poutine.scale(scale=torch.tensor(self.row_weights).clamp(min=1e-300))

    def log_weights(self, parameters: Parameters) -> Tensor:
        """The log of each component's weight, shape (..., components)."""
        return self.weights.log_weights(parameters[self.weights.site].log())

    def label_parameters(self, parameters: Parameters) -> Parameters:
        return {name: parameters[name] for name in self.supervision_priors}

    def emission_parameters(self, group: FeatureGroup, parameters: Parameters) -> Parameters:
        """The group's own parameters, without its prefix."""
        others = self.weight_priors.keys() | self.supervision_priors.keys()
        others |= {prior.prefix + name for prior in self.prior_models.values() for name in prior.hyper_sites}
        names = (name for name in parameters if name.startswith(group.prefix) and name not in others)
        return {name.removeprefix(group.prefix): parameters[name] for name in names}

    def log_prior(self, parameters: Parameters) -> Tensor:
        """log p(component, label), shape (..., rows, components)."""
        return self.supervision.log_prior_by_row(
            self.log_weights(parameters), self.label_parameters(parameters), self.rows
        )

    def log_joint(self, parameters: Parameters) -> Tensor:
        """log p(component, label, standardised cells), shape (..., rows, components)."""
        total = self.log_prior(parameters)
        for group in self.feature_groups:
            own = self.emission_parameters(group, parameters)
            total = total + group.emission.log_likelihood(own, *group.cells(self.rows))
        return total

    @property
    def coupled(self) -> str | None:
        for group in self.feature_groups:
            # Only some emissions can be inexact, and for the others a large table is not loaded.
            may_be_inexact = self.rows.units.limit is not None or isinstance(
                group.emission, HiddenGaussianModel
            )
            if may_be_inexact and (reason := group.emission.inexact_likelihood(*group.cells(self.rows))):
                return reason
        return self.supervision.coupled or super().coupled

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        total = self.log_joint(parameters).logsumexp(-1) + self.rows.log_jacobian
        total = total if self.row_weights is None else total * torch.tensor(self.row_weights)
        return total + self.supervision.log_constant(self.n_components) / len(self.rows)

    def membership(self, parameters: Parameters) -> Tensor:
        return self.log_joint(parameters).softmax(-1)

    @property
    def n_fixed_components(self) -> int:
        return max(self.supervision.n_fixed_components, super().n_fixed_components)

    def log_prior_of_place(self, parameters: Parameters, counts: Tensor) -> PlacePrior:
        by_weights = counts[:, self.supervision.follows_weights(self.rows)].sum(1)
        trace = pyro.poutine.trace(pyro.poutine.condition(self.weights.sample, parameters)).get_trace(
            self.weight_priors
        )
        site: Any = trace.nodes[self.weights.site]
        prior = getattr(site["fn"], "base_dist", site["fn"])
        return self.weights.log_prior_of_place(prior.concentration, by_weights)

    def variables(self, parameters: Parameters) -> dict[str, Variable]:
        variables = {"weights": Variable(("component",), self.log_weights(parameters)[:, 0].softmax(-1))}
        if "concentration" in self.weight_priors:
            variables["concentration"] = Variable((), parameters["concentration"][:, 0])
        for group in self.feature_groups:
            own = {name: value[:, 0] for name, value in self.emission_parameters(group, parameters).items()}
            for name, (dims, draws) in group.emission.variables(own, group.units(self.rows.units)).items():
                dims = tuple(dim if dim == "component" else group.prefix + dim for dim in dims)
                variables[group.prefix + name] = Variable(dims, draws)
        return variables | self.hyper_variables(parameters, variables)

    def log_density(self, parameters: Parameters) -> Tensor:
        """The normalised log density of each row's cells in the units of the data, shape (..., rows).

        Unlike `log_likelihood`, it has no labels, links, row weights or noise floor in it.
        """
        total = self.log_weights(parameters).log_softmax(-1)
        for group in without_floor(self.feature_groups):
            own = self.emission_parameters(group, parameters)
            total = total + group.emission.log_likelihood(own, *group.cells(self.rows))
        return total.logsumexp(-1) + self.rows.log_jacobian

    def simulate(self, parameters: Parameters) -> Tensor:
        choice = dist.OneHotCategorical(
            logits=self.log_weights(parameters).expand(-1, len(self.rows), -1)
        ).sample()
        return self.emit(parameters, choice)

    def emit(self, parameters: Parameters, choice: Tensor) -> Tensor:
        """A table in the units of the data, given each row's component as one-hot (draws, rows, components)."""
        table = choice.new_empty((*choice.shape[:-1], self.rows.n_features))
        for group in self.feature_groups:
            own = self.emission_parameters(group, parameters)
            table[..., group.columns] = Emitted(group.emission, own, *group.cells(self.rows), choice).sample()
        return self.rows.units.record(table)


def without_floor(groups: tuple[FeatureGroup, ...]) -> tuple[FeatureGroup, ...]:
    """The same groups with no noise floor, so that each emission is a normalised density."""
    return tuple(replace(group, emission=group.emission.without_floor()) for group in groups)
