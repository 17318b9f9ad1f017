"""An indicator with its own effects, as in spike-and-slab regression (Carbonetto and Stephens 2012).

Each entry of the indicator has one effect or a group of them, which are independent normals given it. That is the same
as independent normals for each level, of which the indicator picks one. So the effects' factor has a first dimension of
levels.

An entry's statistics are then its indicators times 1, times each of its effects, and times their squares. An array of
them has shape (chains, 1 + 2 x effects in a group, levels, entries).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation import discrete
from mixzoo.derivation.analysis import Conjugacy
from mixzoo.derivation.blocks.base import Block, Conditionals, Pair, ReadFactor
from mixzoo.derivation.blocks.gaussian import check_quadratic
from mixzoo.derivation.blocks.scaled import read_pair
from mixzoo.derivation.coupling import CouplingPlan
from mixzoo.derivation.expanding.terms import Expanded
from mixzoo.derivation.expectation import MultiplyOut, centred, statistics_of, with_atom, without
from mixzoo.derivation.expression import (
    INDICATOR,
    VALUE,
    Atom,
    Bracket,
    Hole,
    Product,
    Statistic,
    Sum,
    add,
    hole_in,
    multiply,
    single,
    summed_over,
    tidy,
)
from mixzoo.derivation.subscripts import (
    Array,
    NotExpandableError,
    Subscript,
    look_up,
    new_index,
    variables_in,
)
from mixzoo.derivation.tables import where_equal
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.families.normal import NormalFamily
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.recorded.model import Group, RecordedModel
from mixzoo.models.recorded.ownership import each_level
from mixzoo.models.recorded.sites import Site, leading_for

POWERS = 3
WITHIN_A_GROUP = "multiplies two effects that share an indicator"


class Entry(NamedTuple):
    """An entry of the block in a product."""

    power: int  # of its effect
    indicator: Statistic
    effect: tuple  # the subscripts of that effect, the level first. Empty at the power 0.

    @property
    def subscripts(self) -> tuple:
        return self.effect or self.indicator.subscripts


class SwitchedMessage:
    """The products that hold one entry of the block, and those that hold two, each without those entries.

    In ``pairs`` an entry is an indicator over all its statistics, as a `CouplingPlan` takes it.
    """

    def __init__(self, block: "SwitchedBlock", products: Sum) -> None:
        self.block = block
        self.by_entries = [
            self._split(part)
            for product in MultiplyOut()(products)
            if block.switch.name in statistics_of(product)
            for part in self._effect_by_effect(product)
        ]
        self.singles = [(rest, entries[0]) for rest, entries in self.by_entries if len(entries) == 1]
        doubles = [(rest, entries[0], entries[1]) for rest, entries in self.by_entries if len(entries) == 2]
        self.pairs = [(rest, self._as_one(first), self._as_one(second)) for rest, first, second in doubles]
        for rest, first, second in doubles:
            self.singles += self._where_same_entry(rest, first, second)

    def _effect_by_effect(self, product: Product) -> Sum:
        """A product of two entries, as one for each place in a group. A `CouplingPlan` wants those spelled out."""
        atoms = statistics_of(product)
        places = (self.block.place(each.subscripts) for each in atoms.get(self.block.site.name, []))
        indices = variables_in([each for place in places for each in place])
        if len(atoms[self.block.switch.name]) < 2 or not indices:
            return (product,)
        parts = (where_equal(product, [(value, indices[0])]) for value in range(indices[0].size))
        return tuple(each for part in parts for own in part for each in self._effect_by_effect(own))

    def _split(self, product: Product) -> tuple[Product, list[Entry]]:
        atoms, entries = statistics_of(product), []
        effects, switches = (atoms.get(name, []) for name in self.block.sites)
        for switch in switches:
            own = [
                each.subscripts
                for each in effects
                if self.block.owner(each.subscripts) == switch.subscripts[1:]
            ]
            if len(set(own)) > 1:
                raise NotExpandableError(WITHIN_A_GROUP)
            entries.append(Entry(len(own), switch, own[0] if own else ()))
        return without(product, *switches, *effects), entries

    def _where_same_entry(self, rest: Product, first: Entry, second: Entry) -> list[tuple[Product, Entry]]:
        indicator, found = first.indicator, []
        same = list(zip(indicator.subscripts, second.indicator.subscripts, strict=True))
        size = len(indicator.subscripts)
        for part in where_equal(
            with_atom(rest, Hole(indicator.subscripts + (first.effect or second.effect))), same
        ):
            if (
                first.effect
                and second.effect
                and self.block.place(first.effect) != self.block.place(second.effect)
            ):
                raise NotExpandableError(WITHIN_A_GROUP)
            hole = hole_in(part)
            own = indicator._replace(subscripts=hole.subscripts[:size])
            found.append(
                (without(part, hole), Entry(first.power + second.power, own, hole.subscripts[size:]))
            )
        return found

    def _as_one(self, entry: Entry) -> Statistic:
        block, (level, *others) = self.block, entry.indicator.subscripts
        rows = torch.arange(block.n_statistics).reshape(-1, block.n_levels)
        if entry.power:
            own = rows[1:].reshape(2, *block.group_shape, -1)[entry.power - 1]
            row = look_up(Array(own), (*block.place(entry.effect), level))
        else:
            row = look_up(Array(rows[0]), (level,))
        return entry.indicator._replace(subscripts=(row, *others))

    def own(self) -> Sum:
        """The coefficients of an entry's statistics, without what other entries add."""
        return tuple(with_atom(rest, Hole(self._as_one(entry).subscripts)) for rest, entry in self.singles)


class SwitchedBlock(Block):
    """Its sites are the effect and the indicator."""

    def __init__(self, model: RecordedModel, group: Group) -> None:
        super().__init__(model, group)
        self.switch = model.recording.sites[self.sites[1]]
        self.n_levels = len(cast(Tensor, self.switch.levels))
        self.conjugacy = dict.fromkeys(self.sites, Conjugacy())
        shape, own = self.site.shape, self.switch.entry_shape
        self.aligned_shape = (1,) * (len(shape) - len(own)) + own
        if len(own) > len(shape) or any(
            size not in (1, full) for size, full in zip(self.aligned_shape, shape, strict=True)
        ):
            shared = next(
                (term.name for term in self.terms if set(self.sites) <= term.statistics.keys()),
                self.site.name,
            )
            raise self.refusal(
                shared,
                f"does not give each entry of {self.switch.name!r} its own entries of {self.site.name!r}",
            )
        # The dimensions along which effects share an indicator.
        self.group_dims = [dim for dim, size in enumerate(self.aligned_shape) if size != shape[dim]]
        self.group_shape = [shape[dim] for dim in self.group_dims]
        self.n_statistics = (1 + 2 * math.prod(self.group_shape)) * self.n_levels
        check_quadratic(self)
        for term in map(self.rewritten, self.terms):
            try:
                self.is_coupled |= term.statistics.get(self.switch.name, ([], 0))[1] > 0
            except NotExpandableError:
                raise self.refusal(term.name, "multiplies more than two of its entries") from None
            try:
                SwitchedMessage(self, term.products if self.group_dims else ())
            except NotExpandableError as reason:
                raise self.refusal(term.name, str(reason)) from None

    def owner(self, effect: tuple) -> tuple:
        """The subscripts of an effect's indicator, without its level."""
        own = self.switch.entry_shape
        return tuple(
            0 if size == 1 else each for size, each in zip(own, effect[len(effect) - len(own) :], strict=True)
        )

    def place(self, effect: tuple) -> tuple:
        """An effect's subscripts within its group."""
        return tuple(effect[dim - len(self.site.shape)] for dim in self.group_dims)

    def _by_group(self, values: Tensor) -> Tensor:
        """From (chains, levels, *shape) to (chains, effects in a group, levels, entries)."""
        moved = values.movedim([2 + dim for dim in self.group_dims], list(range(1, 1 + len(self.group_dims))))
        return moved.reshape(len(values), math.prod(self.group_shape), values.shape[1], -1)

    def _by_site(self, values: np.ndarray) -> Tensor:
        """The inverse of `_by_group`."""
        others = [size for dim, size in enumerate(self.site.shape) if dim not in self.group_dims]
        whole = torch.from_numpy(values).reshape(len(values), *self.group_shape, values.shape[2], *others)
        return whole.movedim(list(range(1, 1 + len(self.group_dims))), [2 + dim for dim in self.group_dims])

    @property
    def method(self) -> str:
        return "a derived update of each indicator with its effect" + ", one after another" * self.is_coupled

    # The algebra's view

    @property
    def reshaped_sites(self) -> dict[str, Site]:
        shape = torch.Size([self.n_levels, *self.site.shape])
        return {self.site.name: replace(self.site, batch_shape=torch.Size(), event_shape=shape)}

    def rewritten(self, term: Expanded) -> Expanded:
        return (
            replace(term, products=self._by_level(term.products, {}))
            if self.site.name in term.statistics
            else term
        )

    def _by_level(self, products: Sum, known: dict[tuple, Subscript]) -> Sum:
        """``known`` has the level of each entry whose indicator multiplies these products."""

        def changed(atom: Atom, levels: dict[tuple, Subscript]) -> Atom:
            if isinstance(atom, Bracket):
                return Bracket(self._by_level(atom.products, levels))
            if not isinstance(atom, Statistic) or atom.site != self.site.name:
                return atom
            if (owner := self.owner(atom.subscripts)) in levels:
                return atom._replace(subscripts=(levels[owner], *atom.subscripts))
            return Bracket(self._picked(atom.subscripts))

        done = []
        for product in products:
            own = {
                each.subscripts[1:]: each.subscripts[0]
                for each in statistics_of(product).get(self.switch.name, [])
            }
            done.append(product._replace(atoms=tuple(changed(atom, known | own) for atom in product.atoms)))
        return tidy(done)

    def _picked(self, entry: tuple) -> Sum:
        def at(level: Subscript) -> Sum:
            indicator = Statistic(self.switch.name, INDICATOR, (level, *self.owner(entry)))
            return multiply(single(indicator), single(Statistic(self.site.name, VALUE, (level, *entry))))

        if issubclass(self.switch.prior, torch.distributions.Bernoulli):
            return add(at(1), at(0))
        return summed_over(at(level := new_index(self.n_levels, ("levels", self.switch.name))), [level])

    # Updates

    def _coefficients(
        self, conditionals: Conditionals, current: Tensor, respond: Callable | None
    ) -> np.ndarray:
        """Of each entry's statistics, given those of the others.

        With ``respond``, each entry in turn takes the statistics that it gives for its coefficients.
        """
        parts = [conditionals(name, {}) for name in self.sites]
        algebra, moments, n_chains = parts[0].algebra, parts[0].moments, parts[0].n_chains
        powers = {term: power for part in parts for terms, power in part.weighted for term in terms}
        terms, shape = tuple(powers), (self.n_statistics, *self.switch.entry_shape)
        compile_sum = partial(algebra.compile, n_chains=n_chains)

        def prepared() -> tuple[list, CouplingPlan]:
            messages: list = [
                SwitchedMessage(self, centred(term.products, algebra.origins)) for term in terms
            ]
            rows = replace(
                self.switch,
                batch_shape=self.switch.entry_shape,
                event_shape=torch.Size(),
                support=self.site.support,
                levels=torch.arange(shape[0]),
            )
            own = [compile_sum(algebra.flat(message.own()), shape) for message in messages]
            return own, CouplingPlan(rows, messages, algebra.flat, compile_sum)

        own, coupling = algebra.once((self, terms, n_chains), prepared)
        totals: Any = sum(power * each(moments) for each, power in zip(own, powers.values(), strict=True))
        totals = totals.expand(len(current), *shape).reshape(len(current), shape[0], -1)
        if self.is_coupled:

            def flat_response(flat: np.ndarray) -> np.ndarray:
                return cast(Callable, respond)(flat.reshape(current.shape[:-1])).reshape(flat.shape)

            coupled = coupling(moments, list(powers.values()))
            totals = coupled.sweep(totals, current.flatten(1, 2), respond and flat_response)[0]
        return totals.reshape(current.shape).numpy()

    def _current(self, shares: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The statistics. ``shares`` is (chains, levels, entries), and the others are (chains, levels or 1, *shape)."""
        moments = (self._by_group(each).numpy() for each in (mean, variance))
        return torch.from_numpy(_statistics(shares.numpy(), *moments))

    def updated(self, conditionals: Conditionals, factors: Factors, in_turn: bool = True) -> Factors:
        name, switch = self.sites
        normal, origin = factors[name], conditionals(name, {}).algebra.origins.get(name)
        centre = torch.zeros_like(normal.loc) if origin is None else origin.values
        shares = discrete.probabilities(factors[switch])
        current = self._current(shares[None], (normal.loc - centre)[None], normal.variance[None])

        def respond(coefficients: np.ndarray) -> np.ndarray:
            logits, mean, variance = _conditionals(coefficients)
            shares = np.exp(logits - logits.max())
            return _statistics(shares / shares.sum(), mean, variance)

        logits, mean, variance = _conditionals(
            self._coefficients(conditionals, current, respond if in_turn else None)
        )
        loc, scale = centre + self._by_site(mean)[0], self._by_site(variance)[0].sqrt()
        return {
            name: dist.Normal(loc, scale, validate_args=False),
            switch: discrete.from_logits(self.switch, torch.from_numpy(logits[0])),
        }

    def drawn(self, conditionals: Conditionals, values: Parameters) -> Parameters:
        name, switch = self.sites
        effects = values[name][:, None]
        chosen = conditionals(switch, {}).moments(switch, INDICATOR).reshape(len(effects), self.n_levels, -1)
        current = self._current(chosen, effects, torch.zeros_like(effects))
        gumbel = -torch.empty_like(chosen).exponential_().log().numpy()
        noise, entries = self._by_group(torch.randn_like(effects)).numpy(), iter(range(chosen.shape[-1]))

        def draw(coefficients: np.ndarray, at: Any) -> tuple[np.ndarray, np.ndarray]:
            logits, mean, variance = _conditionals(coefficients)
            levels = (logits + gumbel[..., at]).argmax(1)[:, None]
            return levels, np.take_along_axis(mean + np.sqrt(variance) * noise[..., at], levels[:, None], 2)

        def respond(coefficients: np.ndarray) -> np.ndarray:
            levels, effect = draw(coefficients, next(entries))
            return _statistics(1.0 * (levels == np.arange(self.n_levels)), effect, np.zeros_like(effect))

        levels, effect = draw(self._coefficients(conditionals, current, respond), slice(None))
        numbers = torch.from_numpy(levels).reshape(len(levels), *self.switch.entry_shape)
        return {name: self._by_site(effect)[:, 0], switch: cast(Tensor, self.switch.levels)[numbers]}

    def around(self, name: str, value: Tensor, count: float) -> TorchDistribution:
        return NormalFamily().around(value.expand(self.n_levels, *value.shape), count)

    def _shares(self, factors: Factors) -> Tensor:
        return discrete.probabilities(factors[self.switch.name]).reshape(self.n_levels, *self.aligned_shape)

    def further_entropy(self, factors: Factors) -> Tensor:
        """Each level's normal counts only as far as the indicator picks it."""
        return ((self._shares(factors) - 1) * factors[self.site.name].entropy()).sum()

    # As a user writes it

    def written(self, factors: Factors) -> Pair:
        normal = factors[self.site.name]

        def given(value: Any) -> TorchDistribution:
            value = tensor(value)
            value = value.expand(torch.broadcast_shapes(value.shape, self.switch.shape))
            levels = self.switch.level_numbers(value)
            leading = leading_for(self.site, self.switch, value)
            levels = levels.reshape((*leading, *self.aligned_shape, 1)).expand(
                (*leading, *self.site.shape, 1)
            )
            loc, scale = (
                each.movedim(0, -1).expand(*levels.shape[:-1], -1).gather(-1, levels)[..., 0]
                for each in (normal.loc, normal.scale)
            )
            return dist.Normal(loc, scale, validate_args=False)

        return Pair(factors[self.switch.name], given)

    def read(self, given: Any, what: str, read_factor: ReadFactor) -> Factors:
        marginal, conditional = read_pair(given, what, self.sites)
        normals = [read_factor(self.site, conditional(value)) for value in each_level(self.switch)]
        if not all(isinstance(each, dist.Normal) for each in normals):
            raise ValueError(f"{what} must give {self.site.name!r} a Normal; got {normals[0]!r}.")
        loc, scale = (torch.stack([getattr(each, name) for each in normals]) for name in ("loc", "scale"))
        if self.site.mask is not None:
            loc, scale = loc.where(self.site.mask, 0.0), scale.where(self.site.mask, 1.0)
        return {
            self.site.name: dist.Normal(loc, scale, validate_args=False),
            self.switch.name: read_factor(self.switch, marginal),
        }

    def comparable(self, factors: Factors, reference: Factors) -> Factors:
        (name, switch), normal = self.sites, factors[self.site.name]
        return {switch: factors[switch]} | {
            f"({name} | {switch} = {level})": dist.Normal(
                normal.loc[level], normal.scale[level], validate_args=False
            )
            for level in range(self.n_levels)
        }

    def marginal(self, name: str, factors: Factors) -> TorchDistribution:
        if name == self.switch.name:
            return factors[name]
        normal = dist.Normal(
            factors[name].loc.movedim(0, -1), factors[name].scale.movedim(0, -1), validate_args=False
        )
        shares = dist.Categorical(
            self._shares(factors).movedim(0, -1).expand_as(normal.loc), validate_args=False
        )
        return dist.MixtureSameFamily(shares, normal, validate_args=False)


def _statistics(shares: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    shares = shares[:, None]
    return np.concatenate([shares, shares * mean, shares * (mean**2 + variance)], 1)


def _conditionals(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's logit, with the effects integrated out, and the effects' means and variances at that level."""
    constant, (slope, square) = coefficients[:, 0], np.split(coefficients[:, 1:], 2, 1)
    variance = -0.5 / square
    return constant + (slope**2 * variance + np.log(variance)).sum(1) / 2, slope * variance, variance
