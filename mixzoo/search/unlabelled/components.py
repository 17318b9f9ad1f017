"""Finding the components of one design: starts of growing size, and moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.space import Space
from mixzoo.guides.background import without_background
from mixzoo.guides.factors import CommonFactors
from mixzoo.guides.gaussian.round import RoundGaussian, RoundStudent
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.models.gaussian import GaussianStory
from mixzoo.search.constants import (
    FACTOR_STRENGTHS,
    FIRST_COMPONENTS,
    LEAST_ROUND_GAIN,
    MOVE_ROUNDS,
    SEARCH_STRENGTHS,
)
from mixzoo.search.default.moves import MoveSearch, State, Step
from mixzoo.search.design import Build, Design
from mixzoo.search.runner import Runner
from mixzoo.search.starts import kmeans_start
from mixzoo.search.unlabelled.stand_ins import StandIn, needs_a_fit, stand_in


@dataclass(frozen=True)
class Candidate:
    """A design, fitted to the sample."""

    design: Design
    space: Space
    search: MoveSearch  # of the model itself, on the sample
    state: State
    steps: Sequence[Step] = ()  # the moves that found its components, with the bounds of their stand-in
    restart_bounds: Sequence[float] = ()

    @property
    def bound(self) -> float:
        return self.state.bound


@dataclass(frozen=True)
class ComponentSearch:
    build: Build
    sample: Rows  # in the units of the data
    runner: Runner
    grows: bool  # whether the family's size is only a far limit, which the starts work their way up to
    strength_is_fixed: bool

    def moves(self, family: MixtureFamily, rows: Rows) -> MoveSearch:
        emission = without_background(family.feature_groups[0].emission)
        strengths: Sequence[float | None] = SEARCH_STRENGTHS
        if isinstance(emission, CommonFactors | RoundGaussian | RoundStudent):
            strengths = FACTOR_STRENGTHS
        if self.strength_is_fixed or not isinstance(emission, CommonFactors | GaussianStory):
            strengths = [None]
        return MoveSearch(family, rows, strengths)

    def fitted(self, design: Design, membership: Tensor | None = None) -> Candidate:
        """The design at these responsibilities, by default of one component, without any move."""
        space, family = self.build(design)
        search = self.moves(family, space.transform(self.sample))
        whole = torch.ones((len(self.sample), 1), dtype=torch.float64)
        return Candidate(design, space, search, search.adopt(whole if membership is None else membership))

    def stand_in(self, design: Design, search: MoveSearch, state: State | None) -> StandIn:
        return stand_in(search.family, search.rows, state, design.robust, self.runner.seed)

    def explored(self, design: Design) -> Candidate:
        """The design with the best components that the restarts find."""
        space, family = self.build(design)
        search = self.moves(family, space.transform(self.sample))
        whole = torch.ones((len(self.sample), 1), dtype=torch.float64)
        quick = self.stand_in(design, search, search.adopt(whole) if needs_a_fit(family) else None)
        if not quick.has_structure:
            return Candidate(design, space, search, search.adopt(whole))

        def restart(number: int) -> Candidate:
            found = self.explore(quick.family, quick.rows.take(quick.searched), self.runner.rng(number))
            state = found if quick.is_the_model else search.adopt(quick.memberships(found))
            return Candidate(design, space, search, state, found.steps)

        restarts = list(self.runner.restarts(restart))
        best = max(restarts, key=lambda candidate: round(candidate.bound, 6))
        best = replace(best, restart_bounds=[candidate.bound for candidate in restarts])
        return self.improved(best) if needs_a_fit(family) else best

    def improved(self, candidate: Candidate) -> Candidate:
        """The candidate after moves from where it stands, if they raise its bound."""
        quick = self.stand_in(candidate.design, candidate.search, candidate.state)
        moves = self.moves(quick.family, quick.rows.take(quick.searched))
        start = candidate.state.membership[quick.searched]
        found = moves.run(candidate.state if quick.is_the_model else moves.adopt(start))
        state = found if quick.is_the_model else candidate.search.adopt(quick.memberships(found))
        return replace(candidate, state=state) if state.bound > candidate.bound else candidate

    def explore(
        self, family: MixtureFamily, rows: Rows, rng: np.random.Generator, rounds: int = MOVE_ROUNDS
    ) -> State:
        """Start from k-means, with twice the components for as long as that raises the bound. Then run the moves."""
        search = self.moves(family, rows)
        points, most = Rows.of(search.points.numpy()), min(family.size, len(rows))

        def start(size: int) -> State:
            membership = kmeans_start(points, size, rng)(points)
            return search.settle(membership[:, membership.sum(0) > 0])

        size = min(FIRST_COMPONENTS, most) if self.grows else most
        state = start(size)
        while size < most:
            size = min(2 * size, most)
            larger = start(size)
            if larger.bound < state.bound + LEAST_ROUND_GAIN:
                break
            state = replace(larger, steps=(*state.steps, larger.step("grow")))
        return search.run(state, rounds)
