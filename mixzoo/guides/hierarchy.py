"""The updates of a parameter whose prior is a model of its own, and of that model's hyperparameters.

All that the rows say of a parameter is a *message*: the natural parameters that they add to a conjugate prior. So a
guide runs its own update under any such prior, and the difference is the message. That is one more term of the prior's
small model, whose updates are derived as for any Pyro function. Its size does not depend on the number of rows.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.derivation.blocks.base import NoClosedFormError
from mixzoo.derivation.blocks.lookup import make_block
from mixzoo.distributions.families.base import Family, Natural
from mixzoo.distributions.families.lookup import family_of
from mixzoo.distributions.families.normal import MultivariateNormalFamily, NormalFamily
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.point import Point
from mixzoo.distributions.supports import kind_of_support
from mixzoo.distributions.switched import SwitchedNormal
from mixzoo.guides.base import Term
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.setup import adopt_family, set_up, without_false_conjugacy
from mixzoo.guides.derived.steps import EXACT, kind_of_step
from mixzoo.guides.gradients import GRADIENT_STEPS
from mixzoo.models.hierarchy.prior import PriorModel
from mixzoo.models.hierarchy.targets import Transposed
from mixzoo.models.recorded.model import Group, RecordedModel
from mixzoo.models.recorded.recording import Recording
from mixzoo.models.recorded.sites import Unscored
from mixzoo.models.recorded.tape import quoted
from mixzoo.runtime.isolation import isolated

MESSAGE = "_message"
# The rounds in which the hyperparameters adapt to the parameter's first factor, before that feels them.
STARTING_ROUNDS = 3


class Hierarchy:
    """It holds no factors. Each method takes the guide's, in which all names have the prior's prefix.

    Parameters
    ----------
    stand_in : Distribution
        A prior of the site under which the guide's own update is right.
    has_message : bool
        False if the guide has no such update, and finds the parameter's factor in some other way.
    """

    def __init__(self, prior: PriorModel, stand_in: TorchDistribution, has_message: bool = True) -> None:
        self.prior, self.form, self.site, self.stand_in = prior, prior.target.form, prior.site, stand_in
        self.like = self.form.factor_from_site(stand_in)
        self.family: Family | None = family_of(self.like) if has_message else None
        if self.family is not None and prior.target.is_correlated:
            self.family = MultivariateNormalFamily()
        self._latest: tuple[TorchDistribution | None, Factors] = None, {}

    def __getstate__(self) -> dict[str, Any]:
        """A local step in another process needs none of the derivation."""
        return {name: value for name, value in vars(self).items() if name not in ("engine", "_setup")}

    # The small model

    def _natural(self, factor: TorchDistribution) -> Natural:
        """A normal's are without their centre."""
        assert self.family is not None
        is_normal = isinstance(self.family, NormalFamily | MultivariateNormalFamily)
        return self.family.natural(factor)[is_normal:]

    @cached_property
    def _of_stand_in(self) -> dict[str, Tensor]:
        """The natural parameters, by the names of the sites that hold the message's."""
        natural = () if self.family is None else self._natural(self.like)
        return {f"{MESSAGE}_{at}": each for at, each in enumerate(natural)}

    def message(self, optimal: TorchDistribution) -> dict[str, Tensor]:
        """From the site's optimal factor under the stand-in."""
        pairs = zip(
            self._of_stand_in.items(), self._natural(self.form.factor_from_site(optimal)), strict=True
        )
        return {name: after - before for (name, before), after in pairs}

    def generate(self) -> None:
        value = self.prior.generate()
        natural = [
            pyro.sample(name, Unscored(each.abs() + 1, constraints.real, each.dim()))
            for name, each in self._of_stand_in.items()
        ]
        if self.family is not None:
            centre = [value.new_zeros(())] * isinstance(self.family, NormalFamily | MultivariateNormalFamily)
            pyro.factor(MESSAGE, self.family.log_kernel((*centre, *natural), value).sum())

    @cached_property
    def engine(self) -> DerivedGuide:
        name, updates = self.prior.name, getattr(self.prior.given, "updates", {})
        for key in updates:
            if isinstance(key, str) and key not in self.prior.recording.sites:
                raise ValueError(
                    f"priors[{self.prior.key!r}] has an update of {key!r}, but its sites are "
                    f"{quoted(list(self.prior.recording.sites))}."
                )
        with isolated(0), torch.no_grad():
            model = RecordedModel(Recording(self.generate))
            if self.family is not None and kind_of_support(self.like.support) == "real":
                model.groups = _switched_group(model, name, updates)
            setup = set_up(model, updates, {}, None, 0)
            engine = setup.guide
            if name not in engine.blocks and not self._suits(engine):
                adopt_family(engine, name, self.like)
            engine.held, engine.uncounted = frozenset(self._of_stand_in), frozenset([MESSAGE])
            self._setup = setup
        for switch in set(model.discrete) & set(model.recording.terms[name].parents) - set(engine.blocks):
            warnings.warn(
                f"In priors[{self.prior.key!r}], {switch!r} cannot share a factor with the parameter, which needs a "
                "normal prior given it and no update by hand. Its probabilities will be too sure, and may stay as they "
                "start. Check them with compare.",
                stacklevel=2,
            )
        return engine

    def _suits(self, engine: DerivedGuide) -> bool:
        """Whether the guide can take the kind of factor that the analysis has given the parameter."""
        name = self.prior.name
        if kind_of_support(engine.recording.sites[name].support) != kind_of_support(self.like.support):
            return True  # The stand-in's family would reach beyond the prior's support.
        found = engine.conjugacy[name].family
        if found == MultivariateNormalFamily():
            return self.family is not None and not isinstance(self.form, Transposed)
        return found is not None and found == family_of(self.like)

    @property
    def switch(self) -> str | None:
        """The indicator that shares the parameter's factor, if any does."""
        return next(iter(self.engine.sites_with(self.prior.name)[1:]), None)

    @property
    def hyper_sites(self) -> list[str]:
        """Those that have a factor of their own, the nearest to the parameter first."""
        sites = self.engine.recording.sites
        return [name for name in reversed(sites) if name != self.prior.name and name in self.engine.order]

    # Between the guide's factors and the engine's

    def _from_guide(self, factor: Any) -> Factors:
        if factor is not self._latest[0]:
            if isinstance(factor, SwitchedNormal):
                switch = self.engine.recording.sites[factor.switch.removeprefix(self.prior.prefix)]
                own = {
                    self.prior.name: dist.Normal(factor.locs, factor.scales, validate_args=False),
                    switch.name: discrete.from_logits(switch, factor.logits.reshape(len(factor.logits), -1)),
                }
            else:
                own = {self.prior.name: self.form.factor_from_site(factor)}
            self._latest = factor, own
        return self._latest[1]

    def _for_guide(self) -> TorchDistribution:
        factors, switch = self.engine.factors, self.switch
        own = factors[self.prior.name]
        if switch is None:
            factor = self.form.factor_to_site(own)
        else:
            indicator = factors[switch]
            is_bernoulli, logits = isinstance(indicator, dist.Bernoulli), indicator.logits
            logits = (
                torch.stack([torch.zeros_like(logits), logits]) if is_bernoulli else logits.movedim(-1, 0)
            )
            factor = SwitchedNormal(
                logits,
                own.loc,
                own.scale,
                self.prior.prefix + switch,
                is_bernoulli,
                isinstance(self.form, Transposed),
            )
        self._latest = factor, {name: factors[name] for name in self.engine.sites_with(self.prior.name)}
        return factor

    def _under(self, factors: Factors) -> DerivedGuide:
        hyper = {name: factors[self.prior.prefix + name] for name in self.hyper_sites}
        self.engine.factors = self.engine.factors | hyper | self._from_guide(factors[self.site])
        return self.engine

    # The guide's jobs

    def is_started(self, factors: Factors) -> bool:
        """Whether these are factors of this prior's sites, and not yet of the stand-in's alone."""
        has_all = all(self.prior.prefix + name in factors for name in self.hyper_sites)
        own = {name: type(each) for name, each in self._from_guide(factors[self.site]).items()}
        return has_all and own == {
            name: type(self.engine.factors[name]) for name in self.engine.sites_with(self.prior.name)
        }

    def start(self, first: TorchDistribution) -> Factors:
        """All its factors, from one that the site has under the stand-in."""
        engine, name, first = self.engine, self.prior.name, self.form.factor_from_site(first)
        example = engine.recording.example
        engine.factors = {
            site: engine.factors[site]
            if site == name or site in engine.hand_updates
            else engine.factor_around(site, value)
            for site, value in example.items()
        }
        if self.switch is not None:
            shape = engine.factors[name].batch_shape
            engine.factors[name] = dist.Normal(
                first.mean.expand(shape), first.stddev.expand(shape), validate_args=False
            )
        elif type(first) is type(engine.factors[name]):
            engine.factors[name] = first
        elif family := family_of(engine.factors[name]):
            engine.factors[name] = family.around(first.mean)
        else:
            is_within = engine.recording.sites[name].support.check(first.mean)
            engine.factors[name] = engine.factor_around(name, first.mean.where(is_within, example[name]))
        for site in self.hyper_sites * STARTING_ROUNDS:
            engine.update(site)
        if engine.plan.terms:
            with isolated(0), torch.no_grad():
                if (mended := without_false_conjugacy(self._setup, engine)) is not None:
                    self.engine = mended.guide
        return {self.site: self._for_guide()} | {
            self.prior.prefix + site: engine.factors[site] for site in self.hyper_sites
        }

    def updates(
        self, factors: Callable[[], Factors], optimal: Callable[[Any], TorchDistribution]
    ) -> dict[str, Any]:
        """As `Guide.updates`. ``optimal`` takes the statistics, and gives the site's best factor under the stand-in."""

        def of_parameter(stats: Any) -> None:
            engine = self._under(factors())
            engine.factors |= {name: Point(value) for name, value in self.message(optimal(stats)).items()}
            engine.update(self.prior.name)
            factors()[self.site] = self._for_guide()

        def of_hyper_site(name: str, stats: Any) -> None:
            factors()[self.prior.prefix + name] = self.updated_hyper_site(name, factors())

        own = {} if self.family is None else {self.site: of_parameter}
        return own | {self.prior.prefix + name: partial(of_hyper_site, name) for name in self.hyper_sites}

    def updated_hyper_site(self, name: str, factors: Factors) -> TorchDistribution:
        self._under(factors).update(name)
        return self.engine.factors[name]

    def without_message(self, factors: Factors) -> TorchDistribution:
        """The parameter's best factor under its prior alone, if it has no message."""
        return self._under(factors).derived_update(self.prior.name)

    @property
    def approximate(self) -> dict[str, str]:
        engine, reasons = self.engine, {}
        for name in (self.prior.name, *self.hyper_sites):
            key = self.site if name == self.prior.name else self.prior.prefix + name
            is_coupled = name in engine.blocks and engine.blocks[name].is_coupled
            if is_coupled or (name in engine.approximate and name in engine.model.discrete):
                reasons[key] = "moves its entries one after another"
            elif (
                name in engine.approximate
                and name not in engine.hand_updates
                and kind_of_step(engine, name) != EXACT
            ):
                reasons[key] = GRADIENT_STEPS
        return reasons

    def divergence(self, factors: Factors) -> Tensor:
        """E[log q - log p] over the parameter and the hyperparameters."""
        return -self._under(factors).bound()

    def correction(self, factors: Factors) -> tuple[float, float]:
        """What the bound changes by on fresh draws, if it rests on any, and the standard error of that."""
        bound, error = self._under(factors).estimate_bound()
        return bound + float(self.divergence(factors)), error

    def term(self, factors: Factors) -> Term:
        sites = (self.site, *(self.prior.prefix + name for name in self.prior.hyper_sites))
        return Term(", ".join(sites), sites, self.divergence(factors))

    def draw_hyper_sites(self, factors: Factors) -> TorchDistribution:
        """Call it outside the zoo's plates. Returns the site's factor given those draws, which lead its batch shape."""
        prefix, factor = self.prior.prefix, factors[self.site]
        for name in self.hyper_sites[::-1]:
            pyro.sample(prefix + name, factors[prefix + name].to_event())
        if not isinstance(factor, SwitchedNormal):
            return factor
        return factor.given(pyro.sample(factor.switch, factor.indicator.to_event()))


def _switched_group(model: RecordedModel, name: str, by_hand: Iterable[str]) -> tuple[Group, ...]:
    """The parameter with an indicator that its prior depends on. Apart, neither could leave its start."""
    for switch in model.recording.terms[name].parents:
        site = model.recording.sites[switch]
        if site.is_discrete and site.entry_shape == site.shape and {name, switch}.isdisjoint(by_hand):
            group = Group((name, switch), (name, switch))
            try:
                make_block(model, group)
            except NoClosedFormError:
                continue
            return (group,)
    return ()


def corrected_bound(bound: Tensor, hierarchies: Iterable[Hierarchy], factors: Factors) -> tuple[float, float]:
    """As `Guide.estimate_bound`."""
    corrections = [each.correction(factors) for each in hierarchies]
    return float(bound) + sum(change for change, _ in corrections), sum(
        error**2 for _, error in corrections
    ) ** 0.5


def with_indicators(factors: Factors) -> Factors:
    """The factors as a user sees them: beside a parameter that shares its factor with an indicator, that one's."""
    shown = dict(factors)
    for factor in factors.values():
        if isinstance(factor, SwitchedNormal):
            shown[factor.switch] = factor.indicator
    return shown
