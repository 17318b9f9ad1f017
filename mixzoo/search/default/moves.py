"""Delete, merge and split moves. Each is tried with a few iterations and kept only if the bound rises."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.sweep import logits
from mixzoo.runtime.progress import task
from mixzoo.search.constants import (
    EMPTY_SIZE,
    HOLDS,
    LEAST_MOVE_GAIN,
    LEAST_ROUND_GAIN,
    LEAST_SIZE_TO_SPLIT,
    MOST_WHITENED,
    MOVE_ROUNDS,
    MOVE_STAGES,
    TRIAL_TOLERANCE,
)
from mixzoo.search.default.splits import between_two_modes, long_axis


def ascend_in_stages(
    family: MixtureFamily,
    fit: Fit[MixtureGuide],
    strength: float | None,
    stages: Sequence[int] = MOVE_STAGES,
    to_beat: Callable[[Fit[MixtureGuide]], float] = lambda fit: -torch.inf,
) -> Fit[MixtureGuide]:
    """Ascend, taking the empirical priors afresh before each stage.

    It gives up once the present rate of gain could not bring the bound to what ``to_beat`` asks of the fit.
    """
    left = sum(stages)
    for steps in stages:
        fit = ascend(family.with_empirical_priors(fit, strength), steps, TRIAL_TOLERANCE)
        left -= steps
        gain = max(fit.history[-1] - fit.history[-2], 0)
        if fit.converged or fit.history[-1] + left * gain < to_beat(fit):
            break
    return fit


class Step(NamedTuple):
    """A move that was kept, and the state after it."""

    move: str
    n_components: int
    bound: float


@dataclass
class State:
    """A fit during the search, and the strength of its covariance prior."""

    fit: Fit[MixtureGuide]
    strength: float | None
    steps: tuple[Step, ...] = ()  # the moves that led here

    def step(self, move: str) -> Step:
        return Step(move, self.membership.shape[1], self.bound)

    @property
    def bound(self) -> float:
        return self.fit.history[-1]

    @cached_property
    def logits(self) -> Tensor:
        """The unnormalised log responsibilities, shape (rows, occupied components)."""
        return logits(self.fit.guide, self.fit.guide.model.rows)[:, self.occupied]

    @property
    def occupied(self) -> np.ndarray:
        """Whether each of the guide's components holds any rows."""
        return self.fit.stats.sizes.numpy() > EMPTY_SIZE

    @cached_property
    def membership(self) -> Tensor:
        return self.logits.softmax(-1)


# Proposes responsibilities, each of shape (rows, components), that change one component of a state.
Move = Callable[[State, int], Iterator[Tensor]]


class MoveSearch:
    """Improves a mixture of rows that fit in memory.

    ``strengths`` are the prior strengths to choose from. With a ``price``, each component costs that many nats, and
    priors that were taken from the rows cost their penalty.
    """

    def __init__(
        self, family: MixtureFamily, rows: Rows, strengths: Sequence[float | None], price: float = 0.0
    ) -> None:
        self.family, self.rows, self.strengths, self.price = family, rows, strengths, price
        self.labelled = torch.from_numpy(rows.labels >= 0)

    @cached_property
    def points(self) -> Tensor:
        return self.family.embed(self.rows)

    def score(self, state: State) -> float:
        """The bound, less the price of the components and the priors' penalty."""
        return state.bound - self.price * state.membership.shape[1] - self.prior_penalty(state.fit)

    def prior_penalty(self, fit: Fit[MixtureGuide]) -> float:
        """Without it one Gaussian would get all its correlations for nothing, and no clusters could compete."""
        if not self.price:
            return 0.0
        return sum(group.emission.prior_penalty(len(self.rows)) for group in fit.guide.feature_groups)

    def settle(self, membership: Tensor) -> State:
        """The state that plain ascent reaches from these responsibilities, shape (rows, components)."""
        start, strength = self._assign(membership), self.strengths[len(self.strengths) // 2]
        first = self.family.with_empirical_priors(start, strength)
        first.guide.global_step(first.stats)
        state = self._tidy(State(ascend_in_stages(self.family, start, strength), strength))
        return replace(state, steps=(Step("start", membership.shape[1], first.bound), state.step("ascend")))

    def adopt(self, membership: Tensor, stages: Sequence[int] = MOVE_STAGES) -> State:
        """Like `settle` in half the work, for responsibilities that a similar model has settled on."""
        start = self._assign(membership)

        def bound(strength: float | None) -> float:
            fit = self.family.with_empirical_priors(start, strength)
            fit.guide.global_step(fit.stats)
            return fit.bound

        strength = max(self.strengths, key=bound) if len(self.strengths) > 1 else self.strengths[0]
        return State(ascend_in_stages(self.family, start, strength, stages), strength)

    def run(self, state: State, rounds: int = MOVE_ROUNDS) -> State:
        """The best state that the moves reach from this one."""
        moves = (("delete", self._delete, False), ("merge", self._merge, False), ("split", self._split, True))
        with task("Delete, merge and birth moves", rounds * len(moves)) as report:
            for done in range(rounds):
                before = self.score(state)
                for index, (name, move, largest_first) in enumerate(moves, 1):
                    state = self._tidy(self._try_on_each_component(state, name, move, largest_first))
                    report(done * len(moves) + index)
                if self.score(state) < before + LEAST_ROUND_GAIN:
                    break
        return state

    def birth_pays(self, state: State) -> bool:
        """Whether splitting some component would raise the bound by as much as a round of moves has to."""
        for component in state.membership.sum(0).argsort(descending=True, stable=True).tolist():
            for proposal in self._split(state, component):
                if self._if_better(proposal, state, max(LEAST_ROUND_GAIN - self.price, 0.0)):
                    return True
        return False

    def _try_on_each_component(self, state: State, name: str, move: Move, largest_first: bool) -> State:
        order = state.membership.sum(0).argsort(descending=largest_first, stable=True)
        for members in state.membership.T[order]:
            # Components change places as moves are accepted, so each is found again by its rows.
            component = int((members @ state.membership).argmax())
            for proposal in move(state, component):
                if trial := self._if_better(proposal, state, LEAST_MOVE_GAIN):
                    state = replace(trial, steps=(*state.steps, trial.step(name)))
                    break
        return state

    def _assign(self, membership: Tensor) -> Fit[MixtureGuide]:
        # Stick breaking favours the first components, so the largest go there.
        return self.family.assign(
            self.rows, membership[:, membership.sum(0).argsort(descending=True, stable=True)]
        )

    def _if_better(self, proposal: Tensor, state: State, least_gain: float) -> State | None:
        """The state that these responsibilities lead to, if it scores that much higher than ``state``."""
        least = self.score(state) + self.price * proposal.shape[1]

        def to_beat(fit: Fit[MixtureGuide]) -> float:
            return least + self.prior_penalty(fit)

        fit = ascend_in_stages(self.family, self._assign(proposal), state.strength, to_beat=to_beat)
        return State(fit, state.strength) if fit.history[-1] > to_beat(fit) + least_gain else None

    def _tidy(self, state: State) -> State:
        """Drop the empty components, and choose the prior's strength on the bound."""
        return replace(self.adopt(state.membership), steps=state.steps)

    def _delete(self, state: State, component: int) -> Iterator[Tensor]:
        if state.logits.shape[1] > 1:
            yield _without(state.logits, component).softmax(-1)

    def _merge(self, state: State, component: int) -> Iterator[Tensor]:
        """Into the component that explains its rows next best."""
        if state.logits.shape[1] > 1:
            members, merged = state.membership[:, component], _without(state.membership, component)
            merged[:, (members @ _without(state.logits, component)).argmax()] += members
            yield merged

    def _split(self, state: State, component: int) -> Iterator[Tensor]:
        members = state.membership[:, component]
        if state.membership.shape[1] >= self.family.size or members.sum() < LEAST_SIZE_TO_SPLIT:
            return
        centred = self.points - members @ self.points / members.sum()
        sides = [centred @ long_axis(centred, members) > 0]
        if self.price and (of_modes := between_two_modes(centred, members)) is not None:
            sides.insert(0, of_modes)
        if members @ self.labelled.double() > HOLDS:
            # A class that nobody labelled would lie on the far side from the labelled rows.
            towards = self._whiten(state.membership, (members * self.labelled) @ centred)
            sides.append((centred @ towards < 0) & ~self.labelled)
        for side in sides:
            born = torch.cat([state.membership, (members * side)[:, None]], 1)
            born[:, component] *= ~side
            yield born

    def _whiten(self, membership: Tensor, direction: Tensor) -> Tensor:
        """The direction divided by the covariance within components, as in Fisher's discriminant."""
        if len(direction) > MOST_WHITENED:
            return direction
        totals = membership.T @ self.points
        scatter = self.points.T @ self.points - (totals.T / membership.sum(0)) @ totals
        ridge = scatter.trace().abs() / len(self.points) + 1e-6
        return torch.linalg.solve(scatter + ridge * torch.eye(len(direction)), direction)


def _without(columns: Tensor, index: int) -> Tensor:
    return torch.cat([columns[:, :index], columns[:, index + 1 :]], 1)
