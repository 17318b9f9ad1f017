"""What the weights, emissions and supervision of a mixture have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self

from pyro.distributions import TorchDistribution

from mixzoo.distributions.doubles import as_double
from mixzoo.distributions.joint import Factors, Parameters, sample_factors
from mixzoo.models.hierarchy.targets import Target, plain_targets


class Part(ABC):
    """A piece of a model that owns some parameters.

    The three class attributes below are not inherited. A subclass has another model, so it declares its own.

    Attributes
    ----------
    accepted_priors : dict
        The priors that ``priors=`` may replace, by name. Each is the distribution class that it must be, or
        ``constraints.real`` or ``constraints.positive`` if any distribution over that range will do.
    saved_as : str
        The part's name in a saved model. By default "user:" and the name of the class.
    saved_fields : tuple of str, optional
        The constructor's arguments, which are saved from the attributes of the same names. By default all
        attributes are saved, and restored without calling the constructor.
    """

    accepted_priors: ClassVar[dict[str, Any]] = {}
    saved_as: ClassVar[str]
    saved_fields: ClassVar[tuple[str, ...] | None] = None

    # Whether in a mixed table ``priors=`` names its parameters only with their prefix.
    needs_prefix: ClassVar[bool] = False

    # What ``priors=`` has put in place of the part's own priors, if the part leaves that to its base class.
    given_priors: Mapping[str, TorchDistribution] = MappingProxyType({})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = vars(cls)
        cls.accepted_priors = declared.get("accepted_priors", {})
        cls.saved_as = declared.get("saved_as", f"user:{cls.__name__}")
        cls.saved_fields = declared.get("saved_fields")

    @abstractmethod
    def priors(self, shape: tuple[int, int]) -> Factors:
        """The prior of each parameter. ``shape`` is (components, features)."""

    def sample(self, priors: Factors, prefix: str = "") -> Parameters:
        """Sample the parameters from these priors, at sites whose names start with ``prefix``."""
        return sample_factors(priors, prefix)

    def accepts(self, shape: tuple[int, int]) -> dict[str, Any]:
        """The priors that ``priors=`` may replace, as in `accepted_priors`."""
        return self.accepted_priors

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "Part":
        """The part that has these priors, which are among `accepted_priors`, in place of its own."""
        raise NotImplementedError(f"{type(self).__name__} accepts priors, so it must define under_priors().")

    def targets(self, shape: tuple[int, int]) -> "dict[str, Target]":
        """The parameters that have a factor to themselves, and so can take any prior, by their names in ``priors=``."""
        return plain_targets({name: as_double(prior) for name, prior in self.priors(shape).items()})

    def separated(self, shape: tuple[int, int]) -> "Part":
        """The part in which parameters that share a prior, or have a fixed value, each have a prior of their own."""
        return self

    def to_saved(self) -> dict[str, Any]:
        """What a saved model holds of this part: plain values, arrays and distributions, by name."""
        if self.saved_fields is not None:
            return {name: getattr(self, name) for name in self.saved_fields}
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property) and name != "given_priors"
        }

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        """The inverse of `to_saved`."""
        if cls.saved_fields is not None:
            return cls(**saved)
        part = object.__new__(cls)
        vars(part).update(saved)
        return part
