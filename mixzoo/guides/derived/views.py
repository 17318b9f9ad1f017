"""A guide's factors as a user sees them: by the keys of ``joint``, and each site's marginal by its name."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
from pyro.distributions import TorchDistribution

from mixzoo.derivation.blocks.lookup import Blocks
from mixzoo.derivation.discrete import from_logits
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.chains import DiscreteChain, GaussianChain, lower_root
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.recorded.joined import member_places
from mixzoo.models.recorded.sites import Site


class FactorView(dict[Any, Any]):
    """It lists one item for each factor, and for each `pyro.param` its value. Marginals are made when asked for."""

    def __init__(
        self, sites: Mapping[str, Site], blocks: Blocks, factors: Factors, constants: Parameters
    ) -> None:
        super().__init__(constants)
        self._sites, self._blocks, self._factors, self._constants = sites, blocks, dict(factors), constants
        for name, site in sites.items():
            if name not in blocks:
                self[name] = factors[name].v if site.is_param else factors[name]
            elif blocks[name].key not in self:
                self[blocks[name].key] = blocks[name].written(factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return FactorView, (self._sites, self._blocks, self._factors, self._constants)

    def __missing__(self, key: Any) -> Any:
        for name, block in self._blocks.items():
            members = [member.name for member in self._sites[name].members]
            if isinstance(key, tuple) and set(key) == set(block.key):
                return self[block.key]
            if key == name and key not in members:
                return block.marginal(name, self._factors)
            if key in members:
                return member_marginal(
                    self._sites[name], block.marginal(name, self._factors), members.index(key)
                )
        raise KeyError(key)


def member_marginal(site: Site, whole: Any, at: int) -> TorchDistribution:
    """Of one member of a joined site. It is multivariate if it is over vectors, and otherwise entry by entry."""
    member, (step, positions) = site.members[at], member_places(site)[at]
    if isinstance(whole, DiscreteChain):
        return from_logits(member, whole.probs[step].reshape(member.entry_shape.numel(), -1).T.log())
    if isinstance(whole, GaussianChain) and whole.state_dim == 1:
        whole = dist.MultivariateNormal(
            whole.loc[step], scale_tril=lower_root(whole.covariance_matrix[step]), validate_args=False
        )
    elif isinstance(whole, GaussianChain):
        whole = dist.Normal(whole.loc[step], whole.variance[step].sqrt(), validate_args=False)
    if positions is None:
        return whole
    if not whole.event_shape:
        return map_parameters(whole, lambda name, value, domain: value[..., positions])
    loc, rows, df = whole.loc[..., positions], whole.scale_tril[..., positions, :], getattr(whole, "df", None)
    if positions.dim() == 1:
        root = lower_root(rows @ rows.mT)
        return (
            dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)
            if df is None
            else dist.MultivariateStudentT(df, loc, root, validate_args=False)
        )
    if df is None:
        return dist.Normal(loc, rows.norm(dim=-1), validate_args=False)
    return dist.StudentT(df[(..., *[None] * positions.dim())], loc, rows.norm(dim=-1), validate_args=False)
