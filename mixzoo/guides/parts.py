"""The variational side of a mixture's parts."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from torch import Tensor

from mixzoo.distributions.expectations import divergence
from mixzoo.distributions.joint import Factors, sample_factors
from mixzoo.models.parts import Part

if TYPE_CHECKING:
    from mixzoo.guides.emissions.families import DerivedUpdates

T = TypeVar("T")
D = TypeVar("D", bound="Derivation")


class Derivation(Part):
    """What a part adds to its model so that coordinate ascent can run on it.

    ``prior`` and ``q`` hold the part's own priors and variational factors, by name.
    """

    # Whether no factor's optimum depends on another of the part's factors, so that one call updates them all.
    separable = False
    # For a factor whose prior the user may choose, the family under which `update` can give it.
    conjugate: ClassVar[dict[str, type]] = {}
    # The factors that have no closed form under any prior, and always take gradient steps.
    without_update: ClassVar[tuple[str, ...]] = ()

    def start(self, prior: Factors) -> Factors:
        """The factors before any data, which also fixes their families."""
        return dict(prior)

    def update(self, prior: Factors, q: Factors, *totals: Any) -> Factors:
        """Each factor's optimum given the others, as far as it has a closed form."""
        return {}

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        """Stand-ins for any priors that are not conjugate, under which the closed form finds a start."""
        return {}

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        """KL(q, prior), summed over the part's factors."""
        terms = [divergence(q[name], prior[name]) for name in q]
        return sum(terms[1:], terms[0]) if terms else 0.0

    def draw(self, q: Factors, prefix: str = "") -> None:
        """Sample the part's sites from its factors."""
        sample_factors(q, prefix)


class Posterior(Factors):
    """A part's factors by name, and the expectations that have been computed from them.

    A guide makes a new one whenever a factor changes, so what it holds is never stale.
    """

    def __init__(self, factors: Factors) -> None:
        super().__init__(factors)
        self.computed: dict[str, tuple[Derivation, Any]] = {}


def computed_once(method: Callable[[Any, Factors], T]) -> Callable[[Any, Factors], T]:
    """Keep a method's result in the `Posterior` that it was given. The sweep and the bound both need it."""

    @wraps(method)
    def look_up(part: Any, q: Factors) -> T:
        if not isinstance(q, Posterior):
            return method(part, q)
        known = q.computed.get(method.__qualname__)
        if known is None or known[0] is not part:
            known = q.computed[method.__qualname__] = part, method(part, q)
        return known[1]

    return look_up


# What the running local step has computed so far. Each thread has its own.
_THIS_STEP: ContextVar[dict[tuple[int, str], tuple[Factors, Tensor, Any]] | None] = ContextVar(
    "step", default=None
)


@contextmanager
def one_local_step() -> Iterator[None]:
    """The span of `computed_once_a_step`."""
    token = _THIS_STEP.set({})
    try:
        yield
    finally:
        _THIS_STEP.reset(token)


def computed_once_a_step(
    method: Callable[[Any, Factors, Tensor, Tensor], T],
) -> Callable[[Any, Factors, Tensor, Tensor], T]:
    """Keep an emission's local factors for a chunk, which its responsibilities and its statistics both need."""

    @wraps(method)
    def look_up(part: Any, q: Factors, x: Tensor, observed: Tensor) -> T:
        known, key = _THIS_STEP.get(), (id(part), method.__qualname__)
        if known is None:
            return method(part, q, x, observed)
        if key not in known or known[key][0] is not q or not known[key][1].equal(x):
            known[key] = q, x, method(part, q, x, observed)
        return known[key][2]

    return look_up


@dataclass(frozen=True)
class FittedPart(Generic[D]):
    """A part with its priors and its current factors. In the guide, the factors' names start with ``prefix``."""

    part: D
    prior: Factors
    posterior: Posterior
    prefix: str
    derived: "DerivedUpdates | None" = None

    @property
    def without_closed_form(self) -> list[str]:
        """The factors that take gradient steps, because their priors are not conjugate."""
        if self.derived is not None:
            return self.derived.stepped
        conjugate = self.part.conjugate.items()
        return [
            *self.part.without_update,
            *(name for name, kind in conjugate if not isinstance(self.prior[name], kind)),
        ]

    def stand_in_priors(self) -> Factors:
        """Conjugate priors, under which the closed form finds a start for the gradient steps."""
        if self.derived is not None:
            return self.prior | {name: self.derived.start[name] for name in self.derived.stepped}
        return self.part.conjugate_priors(next(iter(self.prior.values())).batch_shape)

    def optimal(self, prior: Factors, q: Factors, *totals: Any) -> Factors:
        """Each factor's optimum given the others, as far as it has a closed form."""
        return (
            self.part.update(prior, q, *totals)
            if self.derived is None
            else self.derived.optimal(prior, q, *totals)
        )

    def divergence(self, without: Iterable[str] = ()) -> Tensor | float:
        """It leaves out the factors that ``without`` names, by giving them as their own priors."""
        return self.part.divergence(
            self.prior | {name: self.posterior[name] for name in without}, self.posterior
        )

    def with_factors(self, factors: Factors) -> "FittedPart[D]":
        """This part under a guide's ``factors``; itself if none of its own has changed."""
        for name, factor in self.posterior.items():
            if factors[self.prefix + name] is not factor:
                posterior = Posterior({name: factors[self.prefix + name] for name in self.posterior})
                return FittedPart(self.part, self.prior, posterior, self.prefix, self.derived)
        return self
