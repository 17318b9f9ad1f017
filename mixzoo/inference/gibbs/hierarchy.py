"""Gibbs moves for a parameter whose prior is a model of its own, and for that model's hyperparameters."""

import torch
from pyro.distributions import Categorical, TorchDistribution
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.guides.hierarchy import Hierarchy
from mixzoo.inference.gibbs.base import NoSamplerError
from mixzoo.inference.gibbs.derived import Chains, DerivedSampler


class HierarchySampler:
    def __init__(self, hierarchy: Hierarchy, plate_nesting: int) -> None:
        self.hierarchy, self.prior, self.plate_nesting = hierarchy, hierarchy.prior, plate_nesting
        if hierarchy.family is None:
            raise NoSamplerError(f"the likelihood of {hierarchy.site!r} has no conjugate family")
        self.sampler = DerivedSampler(hierarchy.engine)
        if reason := self.sampler.not_conjugate:
            raise NoSamplerError(f"in priors[{self.prior.key!r}], {reason}")

    def sweep_seconds(self, n_chains: int) -> float:
        return len(self.prior.recording.sites) * (4e-4 + 1e-8 * n_chains * self.prior.value_shape.numel())

    def draw(self, values: Parameters, conditional: TorchDistribution) -> Parameters:
        """New values of its sites, in the shapes of the zoo's model. Call it inside `isolated`.

        ``conditional`` is the site's under the stand-in prior, with the chains along its first axis.
        """
        prior, sites = self.prior, self.hierarchy.engine.recording.sites
        own = prior.own_draws(values)
        own |= {name: self._draw_levels(name, own) for name in prior.recorded.discrete if name not in own}
        n_chains = len(own[prior.name])
        for name, message in self.hierarchy.message(conditional).items():
            own[name] = message.reshape(n_chains, *sites[name].shape)
        self.sampler.sweep(chains := Chains(own), 1.0)
        padding = (n_chains, *[1] * self.plate_nesting)
        drawn = {
            prior.prefix + name: chains.values[name].reshape(*padding, *sites[name].shape)
            for name in prior.hyper_sites
        }
        parameter = prior.target.form.to_site(chains.values[prior.name])
        return drawn | {prior.site: parameter.reshape(values[prior.site].shape)}

    def _draw_levels(self, name: str, others: Parameters) -> Tensor:
        """A discrete site that the model has summed out."""
        levels = self.prior.recording.sites[name].levels
        assert levels is not None
        with torch.no_grad():
            return levels[Categorical(logits=self.prior.level_logits(name, others)).sample()]
