"""A table and mixture that are quick to search, in place of those of a costly model.

Moves take hundreds of fits. They run on the stand-in, and the model itself then judges what they found.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.scaling import wild_cells
from mixzoo.guides.emissions.background import WithBackground, without_background
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.emissions.censored import CensoredGaussian
from mixzoo.guides.emissions.counts import NegativeBinomial
from mixzoo.guides.emissions.discrete import Categorical
from mixzoo.guides.emissions.factors import CommonFactors
from mixzoo.guides.emissions.gaussian.noise import Noise
from mixzoo.guides.emissions.gaussian.normal_wishart import FullGaussian
from mixzoo.guides.emissions.gaussian.round import RoundStudent
from mixzoo.guides.emissions.student import FullScales
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.predictive import log_joint, stray_probabilities
from mixzoo.models.mixture import FeatureGroup
from mixzoo.runtime.isolation import isolated
from mixzoo.search.constants import EMPTY_SIZE, HOLDS, MOST_DIMENSIONS
from mixzoo.search.default.moves import State
from mixzoo.search.preparing.factors import affordable_factors, principal_directions
from mixzoo.search.preparing.sparse_counts import variable_residuals

# Stabilised counts have a spread of about 1. A column with less than this is constant but for rounding.
LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class StandIn:
    family: MixtureFamily
    rows: Rows  # one for each row of the sample
    searched: np.ndarray  # the positions of those that the search sees
    is_the_model: bool = False
    has_structure: bool = True  # False if the rows look like noise, and so get one component

    def memberships(self, state: State) -> Tensor:
        """Of all rows, from a state on some of them; shape (rows, components)."""
        sizes = state.fit.stats.sizes
        return log_joint(state.fit.guide, sizes, self.rows)[:, sizes > EMPTY_SIZE].softmax(-1)


def needs_a_fit(family: MixtureFamily) -> bool:
    """Whether the stand-in rests on a fit of the model, and so improves as that does."""
    return any(
        isinstance(without_background(group.emission), CensoredGaussian) for group in family.feature_groups
    )


def stand_in(
    family: MixtureFamily, sample: Rows, fitted: State | None, skips_wild_rows: bool, seed: int
) -> StandIn:
    """``fitted`` is a state of the family on the sample, if it `needs_a_fit`."""
    if sample.is_sparse:
        return _for_sparse_counts(family, sample)
    groups: list[FeatureGroup[Emission]] = []
    blocks: list[np.ndarray] = []
    wild, has_structure = np.zeros(len(sample), dtype=bool), True
    for index, group in enumerate(family.feature_groups):
        emission, (x, observed) = without_background(group.emission), group.cells(sample)
        cells = x.where(observed, torch.nan).numpy()
        if isinstance(emission, CommonFactors):
            has_structure = emission.has_structure or len(family.feature_groups) > 1
            emission, cells = _for_scores(emission.embed(x, observed).numpy(), emission.scores)
        elif isinstance(emission, NegativeBinomial) and x.shape[1] > MOST_DIMENSIONS:
            scores, n_significant = _principal_scores(emission.embed(x, observed).numpy())
            has_structure = n_significant > 0 or len(family.feature_groups) > 1
            emission, cells = _for_scores(scores, RoundStudent(adaptive=True, learns_mean_precision=True))
        elif isinstance(emission, CensoredGaussian):
            assert fitted is not None
            cells = _with_hidden_cells_drawn(fitted, index, seed)
            emission = FullGaussian(**emission.gaussian_settings())
        elif _tells_nothing(emission, x) and (blocks or group is not family.feature_groups[-1]):
            continue
        if type(emission) is FullGaussian and (skips_wild_rows or isinstance(group.emission, WithBackground)):
            wild = np.asarray(wild_cells(cells).any(1))
        if isinstance(group.emission, WithBackground) and fitted is not None:
            wild = stray_probabilities(fitted.fit.guide, sample).numpy() > HOLDS
        start = sum(block.shape[1] for block in blocks)
        groups.append(FeatureGroup(emission, slice(start, start + cells.shape[1]), group.prefix))
        blocks.append(cells)

    searched = np.flatnonzero(~wild if 2 * wild.sum() < len(wild) else np.ones_like(wild))
    unchanged = [id(group.emission) for group in groups] == [
        id(group.emission) for group in family.feature_groups
    ]
    if unchanged and len(searched) == len(sample):
        return StandIn(family, sample, searched, is_the_model=True)
    quick = replace(family, feature_groups=tuple(groups))
    return StandIn(quick, Rows.of(np.hstack(blocks)), searched, has_structure=has_structure)


def _for_sparse_counts(family: MixtureFamily, sample: Rows) -> StandIn:
    (group,), searched = family.feature_groups, np.arange(len(sample))
    if not isinstance(group.emission, NegativeBinomial):
        return StandIn(family, sample, searched, is_the_model=True)
    scores, n_significant = _principal_scores(variable_residuals(group.emission, sample.values))
    emission, cells = _for_scores(scores, RoundStudent(adaptive=True, learns_mean_precision=True))
    quick = replace(family, feature_groups=(FeatureGroup(emission),))
    return StandIn(quick, Rows.of(cells), searched, has_structure=n_significant > 0)


def _tells_nothing(emission: Emission, x: Tensor) -> bool:
    return isinstance(emission, Noise) or (isinstance(emission, Categorical) and not x.any())


def _for_scores(scores: np.ndarray, prior: FullScales) -> tuple[Emission, np.ndarray]:
    """``scores`` are in units of their noise, which becomes the noise floor."""
    variance = max(float(scores.var(0).mean()), 1.0)
    return replace(prior, floor=1 / variance), scores / np.sqrt(variance)


def _principal_scores(stabilised: np.ndarray) -> tuple[np.ndarray, int]:
    """At least one principal component of the standardised columns, and how many stand above noise."""
    centred = stabilised - stabilised.mean(0)
    standard = centred / np.maximum(centred.std(0), LEAST_SPREAD)
    basis, _, n_significant = principal_directions(standard, affordable_factors(len(standard)))
    return standard @ basis[: max(1, n_significant)].T, n_significant


def _with_hidden_cells_drawn(fitted: State, index: int, seed: int) -> np.ndarray:
    """A table as it might have been without floors or gaps, shape (rows, the group's features)."""
    guide = fitted.fit.guide
    (group, q), rows = guide.emissions[index], guide.model.rows
    emission, (x, observed) = without_background(group.emission), group.cells(rows)
    assert isinstance(emission, CensoredGaussian)
    cells = emission.hidden_cells(q, x, observed)
    with isolated(seed):
        component = torch.multinomial(guide.responsibilities(rows)["component"], 1)[:, 0]
        drawn = cells.factor.sample().where(cells.variance > 0, cells.filled)
    return drawn[torch.arange(len(x)), component].numpy()
