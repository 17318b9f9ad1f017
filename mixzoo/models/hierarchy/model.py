"""What the zoo's models do alike with the priors that are models of their own."""

from abc import abstractmethod
from collections.abc import Iterable

from mixzoo.distributions.joint import Parameters
from mixzoo.models.base import Model, Variable
from mixzoo.models.hierarchy.prior import PriorModel


class ZooModel(Model):
    """`sample_parameters` leaves out the priors' discrete sites, whose levels it sums over where it can."""

    prior_models: dict[str, PriorModel]  # by the site of the parameter

    @property
    @abstractmethod
    def reserved_names(self) -> list[str]:
        """Of the model's own sites, plates and factors."""

    def check_priors(self) -> None:
        """Run each prior, and raise an error if it does not suit its parameter or two sites have one name."""
        owners = dict.fromkeys(self.reserved_names, "the model")
        for prior in self.prior_models.values():
            for name in (prior.prefix + name for name in prior.hyper_sites):
                if name in owners:
                    raise ValueError(
                        f"priors[{prior.key!r}] samples {name!r}, a name that {owners[name]} uses. Rename it."
                    )
                owners[name] = f"priors[{prior.key!r}]"

    @property
    def coupled(self) -> str | None:
        return next((prior.coupled for prior in self.prior_models.values() if prior.coupled), None)

    @property
    def n_fixed_components(self) -> int:
        """Other labellings are counted only under priors that are known to treat the components alike."""
        return 0 if all(prior.is_exchangeable for prior in self.prior_models.values()) else self.n_components

    def judged(self, variables: dict[str, Variable]) -> list[str]:
        """Not by the priors' discrete sites, whose probabilities have no spread to compare near 0 or 1."""
        discrete = {
            prior.prefix + name for prior in self.prior_models.values() for name in prior.recorded.discrete
        }
        return [name for name in super().judged(variables) if name not in discrete]

    def hyper_variables(self, parameters: Parameters, taken: Iterable[str]) -> dict[str, Variable]:
        found = (prior.variables(parameters, taken) for prior in self.prior_models.values())
        return {name: variable for variables in found for name, variable in variables.items()}
