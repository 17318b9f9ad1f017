"""Factors as a Pyro guide: for a recorded model, and for the user's own function, whose sites are not joined."""

import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.ops.indexing import Vindex
from torch import Tensor

from mixzoo.derivation.blocks.lookup import Blocks
from mixzoo.derivation.discrete import factor_class
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.chains import DiscreteChain
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.recorded.joined import member_values
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.sites import Site, leading_for
from mixzoo.runtime.isolation import isolated

Precisions = Mapping[str, torch.dtype]


class _ChainOfValues(TorchDistribution):
    """A discrete chain over a site's values, which need not be the levels' numbers."""

    arg_constraints: ClassVar = {}

    def __init__(self, site: Site, chain: DiscreteChain) -> None:
        self.site, self.chain = site, chain
        super().__init__(torch.Size(), site.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        assert self.site.levels is not None
        return self.site.levels[self.chain.sample(sample_shape)]

    def log_prob(self, value: Tensor) -> Tensor:
        return self.chain.log_prob(self.site.level_numbers(value))


class _Sampler:
    """Samples sites in the plates and under the masks that they have in the model."""

    def __init__(self) -> None:
        self.values: Parameters = {}
        self._plates: dict[str, Any] = {}

    @contextmanager
    def within_plates(self, site: Site) -> Iterator[None]:
        for name, size, dim in site.plates:
            if name not in self._plates:
                self._plates[name] = pyro.plate(name, size, dim=dim)
        with ExitStack() as stack:
            for plate in site.plates:
                stack.enter_context(self._plates[plate.name])
            yield

    def sample(self, site: Site, factor: Any) -> Tensor:
        if site.mask is not None and not site.members:
            n_left_out = factor.event_dim - site.support.event_dim
            factor = factor.mask(site.mask_of(len(site.entry_shape) - n_left_out))
        with self.within_plates(site):
            value = pyro.sample(site.name, factor.to_event(len(site.event_shape) - factor.event_dim))
        return self.values.setdefault(site.name, value)

    def in_order(
        self, sites: Mapping[str, Site], factors: Factors, blocks: Blocks
    ) -> Iterator[tuple[Site, Any]]:
        """Each site with its factor. The first site of a pair comes after the second, with its conditional."""
        for name, site in sites.items():
            own = blocks[name].sites if name in blocks else (name,)
            if len(own) == 1:
                yield site, factors[name]
            elif name == own[0]:
                marginal, given = blocks[name].written(factors)
                yield sites[own[1]], marginal
                yield site, given(self.values[own[1]])


def sample_sites(sites: Mapping[str, Site], factors: Factors, blocks: Blocks | None = None) -> Parameters:
    """Sample each site of a recording from its factor."""
    sampler = _Sampler()
    for site, factor in sampler.in_order(sites, factors, blocks or Blocks()):
        sampler.sample(site, _ChainOfValues(site, factor) if isinstance(factor, DiscreteChain) else factor)
    return sampler.values


def sample_own_sites(
    sites: Mapping[str, Site], factors: Factors, blocks: Blocks, precisions: Precisions | None = None
) -> Parameters:
    """The same, with a joined site's members in its place. Those that ``precisions`` names are not in float64."""
    sampler, precisions = _Sampler(), precisions or {}
    for site, factor in sampler.in_order(sites, factors, blocks):
        if not site.members:
            sampler.sample(site, _converted(factor, precisions.get(site.name)))
        elif site.is_discrete:
            _sample_steps(sampler, site, factor, precisions)
        else:
            _sample_members(sampler, site, factor, precisions)
    return sampler.values


def _converted(factor: TorchDistribution, dtype: torch.dtype | None) -> TorchDistribution:
    return factor if dtype is None else map_parameters(factor, lambda name, value, domain: value.to(dtype))


def _sample_steps(sampler: _Sampler, site: Site, chain: DiscreteChain, precisions: Precisions) -> None:
    """Each state given the one before, so that Pyro can also enumerate them."""
    logits = chain.start
    for step in pyro.markov(range(len(site.members))):
        member = site.members[step]
        own = logits[..., 1] - logits[..., 0] if factor_class(member) is dist.Bernoulli else logits
        factor = factor_class(member)(
            logits=own.to(precisions.get(member.name, own.dtype)), validate_args=False
        )
        value = sampler.sample(member, factor)
        if step < len(chain.transitions):
            logits = Vindex(chain.transitions[step])[..., member.level_numbers(value), :]


def _sample_members(sampler: _Sampler, site: Site, factor: TorchDistribution, precisions: Precisions) -> None:
    """As Pyro's autoguides do: all at once at an auxiliary site, and then each member as a Delta."""
    whole = pyro.sample(
        f"_{site.name}", factor.to_event(len(site.shape) - factor.event_dim), infer={"is_auxiliary": True}
    )
    for member, part in zip(site.members, member_values(site, whole).values(), strict=True):
        value = part.reshape((*leading_for(member, site, whole), *member.shape)).to(
            precisions.get(member.name, part.dtype)
        )
        # The auxiliary site's density includes the idle entries, which the model masks.
        idle = (
            torch.zeros_like(value)
            if member.mask is None
            else member.idle_log_prob(value).where(~member.mask, 0.0)
        )
        n_dims = len(member.event_shape)
        log_density = -idle.reshape((*value.shape[: value.dim() - n_dims], -1)).sum(-1)
        with sampler.within_plates(member):
            sampler.values[member.name] = pyro.sample(member.name, dist.Delta(value, log_density, n_dims))


class OwnSites:
    """Calling it samples a user's own sites, or ``only`` some, each in the precision that it has in their model."""

    def __init__(
        self, recording: Recording, factors: Factors, blocks: Blocks, only: Container[str] | None = None
    ) -> None:
        self.recording, self.factors, self.blocks = recording, factors, blocks
        self.sites = {
            name: site
            for name, site in recording.sites.items()
            if not site.is_param and (only is None or name in only)
        }

    @cached_property
    def _precisions(self) -> Precisions:
        return _own_precisions(self.recording.function, self.recording.plain.sites)

    def __call__(self) -> Parameters:
        return sample_own_sites(self.sites, self.factors, self.blocks, self._precisions)


def _own_precisions(model: Callable[[], object], names: Iterable[str]) -> Precisions:
    """Of those of these sites that the model samples in less than float64 when it runs by itself."""
    with isolated(0), poutine.block(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            trace = poutine.trace(model).get_trace()
        except RuntimeError:
            # It multiplies float32 draws by float64 matrices, so it runs only on the guide's float64.
            return {}
    nodes: dict[str, Any] = {name: trace.nodes[name] for name in names}
    # A Categorical's values are integers, so its precision shows only in their log probabilities.
    samples = {
        name: node["value"] if node["value"].is_floating_point() else node["fn"].log_prob(node["value"])
        for name, node in nodes.items()
    }
    return {name: sample.dtype for name, sample in samples.items() if sample.itemsize < 8}
