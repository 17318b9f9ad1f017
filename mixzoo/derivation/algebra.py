"""The numbers of the expanded terms: their expectation, and each site's natural parameters.

Squares are multiplied out, so that X'X and the like are computed once. That would lose the digits of data far from
0. So once a normal factor lies far from 0 for its spread, the data are centred on it first. Any other factor that
does has its terms taken at points.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mixzoo.derivation.coupling import Coupling, CouplingPlan, solve_coupled
from mixzoo.derivation.evaluation import Compiled, Moments
from mixzoo.derivation.expanding.terms import Expanded
from mixzoo.derivation.expectation import MultiplyOut, centred, expectation
from mixzoo.derivation.expression import (
    COVARIANCE,
    INDICATOR,
    LOG,
    LOG_COMPLEMENT,
    LOG_DET,
    LOG_SHARE,
    MATRIX,
    POWER,
    VALUE,
    WITH_NEXT,
    Kind,
    Statistic,
    Sum,
)
from mixzoo.derivation.messages import Message
from mixzoo.derivation.moments import expected, indicators_at, statistic_at, statistic_shape
from mixzoo.derivation.products import Workspace
from mixzoo.derivation.subscripts import Array
from mixzoo.distributions.chains import GaussianChain
from mixzoo.distributions.families.base import Family, Natural
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.recorded.sites import Site

Terms = tuple[Expanded, ...]

# For each family that is not normal, its natural parameters: each is the coefficient of a statistic, with a sign.
STATISTICS = {
    "Gamma": ((LOG, 1), (POWER, -1)),
    "InverseGamma": ((LOG, -1), (Kind(POWER.name, -1), -1)),
    "Beta": ((LOG, 1), (LOG_COMPLEMENT, 1)),
    "Dirichlet": ((LOG_SHARE, 1),),
    "Wishart": ((LOG_DET, 1), (MATRIX, -1)),
}

# A square that is multiplied out loses float64's rounding times `Algebra.distance`. Once that distance is this much for
# each observation, the sites are centred anew.
MOST_CANCELLATION = 1e4


def event_dim_of(family: Family) -> int:
    return getattr(family, "event_dim", 0)


class Algebra:
    """Compiles each sum when it is first needed.

    Parameters
    ----------
    event_dims : dict, optional
        Over how many of its last dimensions each real site's factor is correlated. Leave it out if the sites are held
        at values, which then have a first dimension of chains.
    origins : dict, optional
        For some real sites, the point from which they are measured. It changes nothing but the rounding.
    """

    def __init__(
        self,
        sites: Mapping[str, Site],
        event_dims: Mapping[str, int] | None = None,
        origins: Mapping[str, Array] | None = None,
    ) -> None:
        self.sites, self.event_dims, self.origins = sites, event_dims, dict(origins or {})
        self.chains = {name for name, site in sites.items() if site.is_chain}
        self._space, self._multiply_out = Workspace(), MultiplyOut()
        self._known: dict[Hashable, Any] = {}
        self._expected: WeakKeyDictionary[Any, dict] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Algebra, (self.sites, self.event_dims, self.origins)

    # Moments

    def _measured(self, site: str, kind: Kind, statistic: Tensor) -> Tensor:
        return statistic - self.origins[site].values if kind == VALUE and site in self.origins else statistic

    def under(self, factors: Factors, instead: Mapping[str, Tensor] | None = None) -> Moments:
        """The expectations under these factors. ``instead`` has the only statistic of some other sites."""

        def moment(site: str, kind: Kind) -> Tensor:
            if instead and site in instead and kind != WITH_NEXT:
                return instead[site]
            known = self._expected.get(factor := factors[site]) or self._expected.setdefault(factor, {})
            if (site, kind) not in known:
                known[site, kind] = self._measured(site, kind, expected(self.sites[site], factor, kind))
            return known[site, kind]

        return moment

    def at(self, chains: Parameters) -> Moments:
        """The statistics of these values, shape (chains, ...)."""
        known: dict[tuple[str, Kind], Tensor] = {}

        def statistic(site: str, kind: Kind) -> Tensor:
            if (site, kind) not in known:
                value = chains[site]
                own = (
                    indicators_at(self.sites[site], value) if kind == INDICATOR else statistic_at(kind, value)
                )
                known[site, kind] = self._measured(site, kind, own)
            return known[site, kind]

        return statistic

    def distance(self, name: str, factor: Any) -> float:
        """A normal factor's squared distance from its origin, in standard deviations."""
        moments = self.under({name: factor})
        offset, known = moments(name, VALUE), self._expected[factor]
        if name not in known:
            known[name] = _squared_distance(offset, factor, moments(name, COVARIANCE))
        return known[name]

    def centred_on(self, factors: Factors, limit: float) -> "Algebra":
        """With new origins for those of these normal factors that are not well within this `distance`."""
        moments = self.under(factors)
        origins = dict(self.origins)
        for name, factor in factors.items():
            if not limit / 100 < self.distance(name, factor) < torch.inf:
                continue
            mean = origin = factor.mean.detach()
            # An origin that components share keeps the centred data as small as the data.
            for dim in range(mean.dim()):
                shared = origin.mean(dim, keepdim=True)
                if _squared_distance(mean - shared, factor, moments(name, COVARIANCE)) < limit / 100:
                    origin = shared
            origins[name] = Array(origin)
        return Algebra(self.sites, self.event_dims, origins)

    # Sums

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What ``make`` gave the first time that this key was asked for."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def flat(self, products: Sum) -> Sum:
        """Multiplied out, with each statistic standing for its expectation."""
        products = self._multiply_out(products)
        return products if self.event_dims is None else expectation(products, self.event_dims, self.chains)

    def compile(self, products: Sum, shape: Sequence[int], n_chains: int | None = None) -> Compiled:
        def shape_of(atom: Statistic) -> tuple[int, ...]:
            if atom.site not in self.sites:
                # A predictor's coefficient, which has an index for each of its dimensions.
                return tuple(getattr(each, "size", 1) for each in atom.subscripts)
            return statistic_shape(
                self.sites[atom.site], atom.kind, (self.event_dims or {}).get(atom.site, 0)
            )

        return Compiled(products, shape, self._space, shape_of, n_chains)

    def evaluate(
        self, key: Hashable, products: Callable[[], Sum], shape: Sequence[int], moments: Moments
    ) -> Tensor:
        """The expectation of any sum over the sites as the model has them. It is compiled once for each key."""
        return self.once(key, lambda: self.compile(self.flat(centred(products(), self.origins)), shape))(
            moments
        )

    def total(self, terms: Terms, moments: Moments) -> Tensor:
        return self.evaluate(terms, partial(_products_of, terms), (), moments)

    def message(self, site: str, terms: Terms) -> Message:
        return self.once((site, terms), lambda: Message(site, centred(_products_of(terms), self.origins)))


class Conditional:
    """One site's messages from some terms. The observed ones count to a power. ``n_chains`` is for `Algebra.at`."""

    def __init__(
        self,
        algebra: Algebra,
        site: str,
        terms: Terms,
        moments: Moments,
        n_chains: int | None = None,
        power: float = 1.0,
    ) -> None:
        self.algebra, self.site, self.moments, self.n_chains = algebra, algebra.sites[site], moments, n_chains
        self.weighted = [(terms, 1.0)]
        if power != 1:
            self.weighted = [
                (tuple(term for term in terms if term.is_observed == is_observed), weight)
                for is_observed, weight in ((False, 1.0), (True, power))
            ]

    def replacing(self, site: str, statistics: Mapping[Kind, Tensor]) -> "Conditional":
        """With these in place of some of another site's moments."""
        twin = copy(self)
        twin.moments = lambda name, kind: (
            statistics[kind] if name == site and kind in statistics else self.moments(name, kind)
        )
        return twin

    def _sum(
        self, part: Callable[..., Sum], shape: Sequence[int], *args: Any, moments: Moments | None = None
    ) -> Tensor:
        algebra, name, results = self.algebra, self.site.name, []
        for terms, weight in self.weighted:

            def compiled(terms: Terms = terms) -> Compiled:
                products = part(algebra.message(name, terms), *args)
                return algebra.compile(algebra.flat(products), shape, self.n_chains)

            values = algebra.once((part, args, name, terms, self.n_chains), compiled)(moments or self.moments)
            results.append(values if weight == 1 else weight * values)
        return sum(results[1:], results[0])

    def _full(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        return values.expand(tuple(shape) if self.n_chains is None else (self.n_chains, *shape))

    def coefficient(self, kind: Kind) -> Tensor:
        shape = statistic_shape(self.site, kind)
        return self._full(self._sum(Message.linear, shape, kind), shape)

    def precision(self, event_dim: int) -> Tensor:
        """Of a real site, within each group of entries that its factor correlates. Groups may share it."""
        shape = statistic_shape(self.site, COVARIANCE, event_dim)
        values = self._sum(Message.quadratic, shape, event_dim)
        if not event_dim:
            return -2 * values
        batch, event = values.shape[: -2 * event_dim], self.site.shape[-event_dim:]
        matrix = values.expand(*batch, *event, *event).reshape(*batch, event.numel(), event.numel())
        return -(matrix + matrix.mT)

    def with_next(self, event_dim: int = 0) -> Tensor:
        """The coefficient of a chain's `WITH_NEXT`."""
        shape = statistic_shape(self.site, WITH_NEXT, event_dim)
        return self._full(self._sum(Message.with_next, shape, event_dim), shape)

    def times_precision(self, values: Tensor) -> Tensor:
        """The precision of all of a real site's entries together, times these values."""

        moments = self.replacing(self.site.name, {VALUE: values}).moments
        return -self._full(
            self._sum(Message.gradient_of_pairs, self.site.shape, moments=moments), self.site.shape
        )

    def natural(self, family: Family) -> Natural:
        """The natural parameters, of a site whose entries are independent wherever the family has them so."""
        if family.name in STATISTICS:
            natural = [sign * self.coefficient(kind) for kind, sign in STATISTICS[family.name]]
            if family.name == "Wishart":
                natural[1] = (natural[1] + natural[1].mT) / 2
            return tuple(natural)
        event_dim, slope = event_dim_of(family), self.coefficient(VALUE)
        origin = self.algebra.origins.get(self.site.name)
        centre = (slope.new_zeros(()) if origin is None else origin.values).expand(slope.shape)
        return centre, slope.flatten(-event_dim) if event_dim else slope, self.precision(event_dim)

    def natural_at_joint_mode(self, family: Family) -> Natural:
        """For a real site whose entries are coupled. Their best means solve one linear system."""
        centre, slope, precision = self.natural(family)
        start = self.moments(self.site.name, VALUE)
        offset = solve_coupled(
            self.times_precision, slope.reshape(centre.shape), precision, event_dim_of(family), start
        )
        return centre + offset, torch.zeros_like(slope), precision

    def logits(self, whole: bool = False) -> Tensor:
        """What each entry of a discrete site gains by itself, shape (levels, entries) after any chains.

        Unless ``whole``, what all of an entry's levels gain alike may be left out.
        """
        shape = statistic_shape(self.site, INDICATOR)
        logits = self._full(self._sum(Message.logits, shape, whole), shape)
        return logits.reshape(*logits.shape[: logits.dim() - len(shape) + 1], -1)

    def coupling(self) -> Coupling:
        """What pairs of a discrete site's entries gain together."""
        algebra, name = self.algebra, self.site.name
        terms = tuple(term for own, _ in self.weighted for term in own)
        power = self.weighted[-1][1]

        def planned() -> CouplingPlan:
            messages = [algebra.message(name, (term,)) for term in terms]
            return CouplingPlan(
                self.site, messages, algebra.flat, partial(algebra.compile, n_chains=self.n_chains)
            )

        plan = algebra.once((CouplingPlan, name, terms, self.n_chains), planned)
        return plan(self.moments, [power if term.is_observed else 1.0 for term in terms])


def _products_of(terms: Terms) -> Sum:
    return tuple(product for term in terms for product in term.products)


def _squared_distance(offset: Tensor, factor: Any, covariance: Tensor) -> float:
    variance = covariance
    if isinstance(factor, GaussianChain):
        variance = factor.variance
    elif event := factor.event_shape:
        batch = covariance.shape[: -2 * len(event)]
        variance = covariance.reshape(*batch, event.numel(), -1).diagonal(0, -2, -1).reshape(*batch, *event)
    return float((offset.square() / variance).sum())
