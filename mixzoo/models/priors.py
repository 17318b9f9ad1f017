"""Reading a user's ``priors=``."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import isfunction, signature
from typing import Any, NamedTuple

import pyro.distributions as dist
from pyro.distributions import TorchDistribution, constraints
from torch.distributions import Distribution

from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.doubles import as_double, gamma, tensor
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.supports import kind_of_support
from mixzoo.priors import BY_NAME, HandUpdated

# Each kind of range that a parameter can have, with its constraint if any prior over it will do as a plain one.
RANGES = {
    "real": (constraints.real, "all real numbers"),
    "positive": (constraints.positive, "all positive numbers"),
    "probability": (constraints.unit_interval, "the numbers from 0 to 1"),
    "simplex": (None, "shares that sum to 1, as a Dirichlet does"),
    "positive definite": (None, "precision matrices, as a Wishart does. Or use covariance_type='diag'"),
}


@dataclass(frozen=True)
class MissingFunction:
    """Stands for a prior's function in a model that was loaded, since a file holds no code."""

    key: str
    name: str

    def __call__(self, shape: tuple[int, ...]) -> TorchDistribution:
        raise ValueError(
            f"This needs the function {self.name}, which a saved model does not hold. Give it again, with "
            f"set_params(priors={{{self.key!r}: {self.name}}})."
        )


class Given(NamedTuple):
    """A user's priors by name."""

    plain: Factors  # one distribution for all entries, which the model's own updates take
    modelled: dict[str, Any]  # the others. Each becomes a `PriorModel`.


def requirement_like(prior: TorchDistribution) -> Any:
    """What a plain prior in this one's place has to be, as in `Part.accepted_priors`."""
    kind = kind_of_support(prior.support)
    if (
        kind in ("real", "positive", "probability")
        and not prior.event_shape
        and not isinstance(prior, dist.VonMises)
    ):
        return RANGES[kind][0]
    return dist.Dirichlet if kind == "simplex" else type(prior)


def named_priors(priors: Any) -> dict[str, Any]:
    """Each as a function or a distribution. A shipped one may be given by its name."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict such as {{'mean': StudentT(3.0)}}; got {priors!r}.")
    found = {}
    for key, prior in priors.items():
        own = BY_NAME.get(prior.replace("_", "-")) if isinstance(prior, str) else prior
        if isinstance(own, type) or not (callable(own) or isinstance(own, Distribution)):
            raise ValueError(
                f"priors[{key!r}] must be a Pyro distribution, a function that returns one, or one of "
                f"{', '.join(map(repr, BY_NAME))}; got {prior!r}."
            )
        if isfunction(own) and not signature(own).parameters:
            raise ValueError(f"priors[{key!r}] must take the parameter's shape, as in `lambda shape: ...`.")
        found[key] = as_double(own)
    return found


def _name_of(function: Any) -> str:
    """How a program would write the function. A file knows it by this alone."""
    if isinstance(function, HandUpdated):
        return _name_of(function.function)
    if isinstance(function, partial):
        constants = (
            f", {key}={value!r}" if isinstance(value, int | float | str) else f", {key}=..."
            for key, value in sorted(function.keywords.items())
        )
        return f"partial({_name_of(function.func)}{''.join(constants)})"
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "my_prior"


def without_code(priors: Any) -> Any:
    """The priors as a file holds them: a shipped function by its name, and a mark in place of any other."""
    if not isinstance(priors, Mapping):
        return priors
    names, saved = {id(function): name for name, function in BY_NAME.items()}, dict(priors)
    for key, prior in priors.items():
        if callable(prior) and not isinstance(prior, Distribution | MissingFunction):
            saved[key] = names.get(id(prior)) or MissingFunction(key, _name_of(prior))
    return saved


def with_code(priors: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The priors, with each missing function taken from those ``given``, whose key may lack a prefix."""

    def found(key: str, prior: Any) -> Any:
        keys = [each for each in given if key == each or key.endswith(f"_{each}")]
        if not (keys and isinstance(prior, MissingFunction)):
            return prior
        offered = given[max(keys, key=len)]
        return offered if callable(offered) and _name_of(offered) == prior.name else prior

    return {key: found(key, prior) for key, prior in priors.items()}


def read_priors(priors: Any, accepted: Mapping[str, Any], targets: Collection[str] = ()) -> Given:
    """``accepted`` is as in `Part.accepted_priors`, and ``targets`` names the parameters that take any prior."""
    given, priors = Given({}, {}), named_priors(priors)
    for key, prior in priors.items():
        if key not in accepted and key not in targets:
            takes = ", ".join(map(repr, dict.fromkeys([*accepted, *targets])))
            takes = takes or "none, being fitted by maximum likelihood: choose method='vb'"
            raise ValueError(f"This model takes no prior on {key!r}. It takes {takes}.")
        if key in accepted and (plain := _as_plain(prior, accepted[key])) is not None:
            given.plain[key] = plain
        elif key in targets:
            given.modelled[key] = prior
        else:
            raise ValueError(
                f"For this model priors[{key!r}] must be {_in_words(accepted[key])}; got {prior!r}."
            )
    for key in priors:
        stem = key.removesuffix("precision").removesuffix("variance")
        rivals = ["scale", "correlation", "variance"] if key.endswith("precision") else ["scale"]
        if stem != key and (rival := next((stem + each for each in rivals if stem + each in priors), None)):
            raise ValueError(f"A prior on {key!r} leaves no room for one on {rival!r}.")
    return given


def check_dimension(name: str, prior: TorchDistribution, size: int) -> TorchDistribution:
    if prior.event_shape[-1] != size:
        raise ValueError(f"priors[{name!r}] must be of dimension {size}; got {prior.event_shape[-1]}.")
    return prior


def _in_words(requirement: Any) -> str:
    if isinstance(requirement, type):
        return f"a {requirement.__name__}, without a batch shape"
    return (
        f"one distribution that ranges over {RANGES[kind_of_support(requirement)][1]}, without a batch shape"
    )


def _as_plain(prior: Any, requirement: Any) -> Any:
    """The prior as one that meets the requirement, or None if it does not."""
    if not isinstance(prior, Distribution) or prior.batch_shape:
        return None
    if not callable(prior):
        # One of torch's, which Pyro has under the same name.
        prior = getattr(dist, type(prior).__name__)(**arguments(prior))
    if isinstance(requirement, type):
        return prior if isinstance(prior, requirement) else None
    extremes = tensor([-1e30, 1e-30, 1 - 1e-15, 1e30])
    if (
        prior.event_shape
        or prior.support.is_discrete
        or not prior.support.check(extremes).equal(requirement.check(extremes))
    ):
        return None
    return gamma(1.0, prior.rate) if isinstance(prior, dist.Exponential) else prior
