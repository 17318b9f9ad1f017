"""SeSProC's greedy forward search. The paper describes it in a sentence, so the details are this project's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixzoo.data.chunks import map_chunks
from mixzoo.data.rows import Rows
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.sesproc import PointSubspace
from mixzoo.guides.weights import PointWeights
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.models.mixture import FeatureGroup
from mixzoo.runtime.progress import task
from mixzoo.search.constants import (
    KNOWN_CLASS_LABEL_SHARE,
    LEAST_NEIGHBOURS,
    MAJORITY,
    MOST_SEEDS_TRIED,
    NEIGHBOURHOOD_SHARE,
    RECENTRINGS,
    REDIRECTIONS,
    SEEDS,
    SHARED_ITERATIONS,
    TRIAL_ITERATIONS,
)
from mixzoo.search.mixture import final_ascent, mixture_result
from mixzoo.search.preparing.screening import repeats_a_column
from mixzoo.search.result import Outcome, TrainingData
from mixzoo.search.runner import Runner
from mixzoo.search.starts import subsample
from mixzoo.search.subspaces.criterion import score


class Step(NamedTuple):
    n_components: int
    objective: float
    score: float  # the criterion, on the scale of a log likelihood
    accepted: bool


@dataclass
class ForwardSearch:
    family: MixtureFamily  # of one group of features, whose emission is a Subspace; its size is the most components
    rows: Rows
    penalty: float  # of a free parameter, in nats
    max_iter: int
    tol: float

    def run(self, rng: np.random.Generator) -> tuple[MixtureGuide, list[Step]]:
        """Fit the known classes, then add components while the criterion improves.

        Returns the winning guide as it was before it was run to convergence, and the path.
        """
        trials, path = [self.trial(self._known_classes())], list[Step]()
        with task("Adding clusters", self.family.size) as report:
            while trials:
                trial = max(trials, key=lambda fit: round(score(self.family, fit, self.penalty), 6))
                size = trial.guide.model.n_components
                fit = ascend(Fit(trial.guide.copy(), trial.stats), self.max_iter, self.tol)
                value = score(self.family, fit, self.penalty)
                # Under a prior an empty component costs next to nothing, so chance could let it in.
                is_better = not path or (value > path[-1].score and fit.stats.sizes.min() >= MAJORITY)
                path.append(Step(size, fit.history[-1], value, accepted=bool(is_better)))
                if not path[-1].accepted:
                    break
                report(size)
                best = trial.guide
                trials = [
                    self.trial(membership, is_birth=True) for membership in self._births(fit.guide, rng)
                ]
        return best, path

    def _known_classes(self) -> Tensor:
        """Each unlabelled row goes to the nearest class mean."""
        labels, x = torch.tensor(self.rows.labels), self.rows.x
        if not self.rows.n_classes:
            return x.new_ones((len(x), 1))
        centers = torch.stack([x[labels == label].mean(0) for label in range(self.rows.n_classes)])
        return torch.eye(len(centers), dtype=x.dtype)[
            labels.where(labels >= 0, torch.cdist(x, centers).argmin(1))
        ]

    def trial(self, membership: Tensor, is_birth: bool = False) -> Fit[MixtureGuide]:
        """A few iterations with one irrelevant Gaussian for all components, then a few of the model itself.

        The shared Gaussian starts as the feature's overall distribution and cannot close in on any one
        component, so it is settled which side is the irrelevant one before each component gets its own.
        For a birth those are EM even under a prior, whose doubt of every feature would starve a small component.
        """
        family = replace(self.family, size=membership.shape[1])
        emission: Any = family.feature_groups[0].emission
        sharing = replace(family, feature_groups=(FeatureGroup(replace(emission, shared=True)),))
        if is_birth and not family.flat:
            points = FeatureGroup[Emission](PointSubspace(shared=True))
            sharing = replace(family, weights=PointWeights(), feature_groups=(points,), flat=True)
        warm = ascend(sharing.assign(self.rows, membership), SHARED_ITERATIONS, 0)
        return ascend(Fit(family.guide(self.rows), warm.stats), TRIAL_ITERATIONS, 0)

    def _births(self, guide: MixtureGuide, rng: np.random.Generator) -> Iterator[Tensor]:
        """Memberships with one more component, made of the neighbours of a badly explained unlabelled row."""
        size, free = guide.model.n_components, torch.from_numpy(np.flatnonzero(self.rows.labels < 0))
        if size == self.family.size or len(free) < LEAST_NEIGHBOURS:
            return
        logits = torch.cat(list(map_chunks(guide.logits, self.rows, self.rows.n_features * size)))
        per_cell = (logits.logsumexp(1) / self.rows.observed.sum(1)).nan_to_num(
            torch.inf, torch.inf, torch.inf
        )
        # The very worst are often lone outliers, so the seeds are drawn from the worse half.
        worst = per_cell[free].argsort(stable=True)[: max(SEEDS, len(free) // 2)]
        seeds = free[worst[rng.permutation(len(worst))]]
        for gather in (_nearest_rows, _rows_in_direction):
            for neighbours in islice(self._neighbourhoods(seeds, size, gather), SEEDS):
                membership = torch.nn.functional.pad(logits.softmax(1), (0, 1))
                membership[neighbours] = torch.eye(size + 1, dtype=logits.dtype)[size]
                yield membership

    def _neighbourhoods(
        self, seeds: Tensor, size: int, gather: Callable[[Tensor, Tensor, Tensor, int], Tensor]
    ) -> Iterator[Tensor]:
        """The unlabelled rows around each seed, unless labelled ones there show it to lie in a known class."""
        x, labelled = self.rows.x, torch.from_numpy(self.rows.labels >= 0)
        n_neighbours = max(LEAST_NEIGHBOURS, int(NEIGHBOURHOOD_SHARE * len(x) / (size + 1)))
        lengths, taken = x.square().sum(1), torch.zeros_like(labelled)
        for seed in seeds[:MOST_SEEDS_TRIED]:
            if taken[seed]:
                continue
            neighbours = gather(x, lengths, seed[None], n_neighbours)
            taken[neighbours] = True
            if labelled[neighbours].double().mean() <= KNOWN_CLASS_LABEL_SHARE * labelled.double().mean():
                yield neighbours[~labelled[neighbours]]


def _nearest_rows(x: Tensor, lengths: Tensor, members: Tensor, n_rows: int) -> Tensor:
    """The positions of the rows nearest to the members' mean, which is then taken afresh. ``lengths`` are squared."""
    for _ in range(RECENTRINGS):
        members = (lengths - 2 * x @ x[members].mean(0)).argsort(stable=True)[:n_rows]
    return members


def _rows_in_direction(x: Tensor, lengths: Tensor, members: Tensor, n_rows: int) -> Tensor:
    """The positions of the rows that lie furthest in the direction of the members' mean.

    Among many irrelevant features, the nearest rows to any point are merely those nearest to the table's centre.
    """
    for _ in range(REDIRECTIONS):
        along = x @ x[members].mean(0)
        if len(members) > 1:
            # A member is measured along the mean of the others, or it would never leave.
            along[members] = (len(members) * along[members] - lengths[members]) / (len(members) - 1)
        members = along.argsort(descending=True, stable=True)[:n_rows]
    return members


def fit_subspaces(
    family: MixtureFamily, data: TrainingData, runner: Runner, criterion: str, priors: Any = None
) -> Outcome:
    """Search on a sample, and fit the winner to all rows under ``priors``.

    ``criterion`` is "bic", "aic" or "bound".
    """
    rows = data.rows
    runner = replace(runner, tol=runner.tol * rows.n_features)  # The user's is for each cell.
    sample = subsample(rows, runner.rng(0))
    penalty = {"bic": np.log(len(sample)) / 2, "aic": 1.0, "bound": 0.0}[criterion]
    # The features are independent in the model, so the criterion would gain by any cut along a repeated one.
    distinct = np.flatnonzero(~repeats_a_column(sample.x.numpy()))
    searched = Rows(sample.values[:, distinct], sample.labels, sample.units.take(distinct), sample.n_classes)
    search = ForwardSearch(family, searched, penalty, runner.max_iter, runner.tol)
    with task(runner.title, 1):
        runs = list(runner.restarts(lambda restart: search.run(runner.rng(restart))))
        scores = [max(step.score for step in path if step.accepted) for _, path in runs]
        winner, path = runs[int(np.round(scores, 6).argmax())]
        if len(distinct) < rows.n_features:
            on_all_columns = replace(search, rows=sample)
            winner = on_all_columns.trial(winner.logits(searched).softmax(1)).guide
        fit, start = final_ascent(winner, rows, None, priors, runner)
    result = mixture_result(fit, data, runner, scores, np.arange(winner.model.n_components))
    reports = {"search_path": pd.DataFrame(path).set_index("n_components")}
    return Outcome(replace(result, reports=reports), fit, start, runner.watched)
