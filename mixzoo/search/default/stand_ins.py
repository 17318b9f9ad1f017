"""A table and mixture that are quick to search, in place of those of a costly model.

Moves take hundreds of fits. They run on the stand-in, and the model itself then judges what they found.

It has the factor scores, or random draws in place of the censored cells.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.scaling import wild_cells
from mixzoo.guides.emissions.base import Emission, StandIn
from mixzoo.guides.emissions.gaussian.round import RoundGaussian, scores_stand_in
from mixzoo.guides.emissions.student import FullStudent
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.predictive import log_joint, stray_probabilities
from mixzoo.models.mixture import FeatureGroup
from mixzoo.runtime.isolation import isolated
from mixzoo.search.constants import EMPTY_SIZE, MAJORITY
from mixzoo.search.default.moves import State
from mixzoo.search.preparing.factors import affordable_factors, principal_directions
from mixzoo.search.preparing.sparse_counts import variable_residuals

# Stabilised counts have a spread of about 1. A column with less than this is constant but for rounding.
LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class QuickModel:
    family: MixtureFamily
    rows: Rows  # one for each row of the sample
    searched: np.ndarray  # the positions of those that the search sees
    is_the_model: bool = False
    has_structure: bool = True  # False if the rows look like noise, and so get one component

    def memberships(self, state: State) -> Tensor:
        """Of all rows, from a state on some of them; shape (rows, components)."""
        sizes = state.fit.stats.sizes
        return log_joint(state.fit.guide, sizes, self.rows)[:, sizes > EMPTY_SIZE].softmax(-1)

    def without_wild_rows(self, sample: Rows, kept: np.ndarray) -> Rows:
        """With the labels of ``sample``, and with no cells in a row that is neither searched nor ``kept``."""
        values, is_wild = self.rows.values, ~(kept | np.isin(np.arange(len(sample)), self.searched))
        if is_wild.any():
            values = np.where(is_wild[:, None], np.nan, values)
        return Rows(values, sample.labels, self.rows.units, sample.n_classes)


def needs_a_fit(family: MixtureFamily) -> bool:
    """Whether the stand-in rests on a fit of the model, and so improves as that does."""
    return any(group.emission.stand_in_needs_a_fit for group in family.without_background().feature_groups)


def stand_in(
    family: MixtureFamily, sample: Rows, fitted: State | None, skips_wild_rows: bool, seed: int
) -> QuickModel:
    """``fitted`` is a state of the family on the sample, if it `needs_a_fit`."""
    everything = np.arange(len(sample))
    if sample.is_sparse:
        if not family.is_costly:
            return QuickModel(family, sample, everything, is_the_model=True)
        parts = [_of_principal_components(variable_residuals(sample.values))]
    else:
        with isolated(seed):
            parts = _of_each_group(family.without_background(), sample, fitted)

    wild = np.zeros(len(sample), dtype=bool)
    if family.has_background and fitted is not None:
        wild = stray_probabilities(fitted.fit.guide, sample).numpy() > MAJORITY
    elif skips_wild_rows and (first := parts[0].emission) and first.core is first and first.gaussian_in:
        # Nothing wraps this Gaussian, so a wild row would take a component.
        wild = np.asarray(wild_cells(parts[0].cells.numpy()).any(1))
    searched = np.flatnonzero(~wild) if 2 * wild.sum() < len(wild) else everything

    unchanged = [id(part.emission) for part in parts] == [
        id(group.emission) for group in family.feature_groups
    ]
    if unchanged and len(searched) == len(sample):
        return QuickModel(family, sample, searched, is_the_model=True)
    ends = np.cumsum([0, *(part.cells.shape[1] for part in parts)]).tolist()
    groups = tuple(
        FeatureGroup(cast(Emission, part.emission), slice(ends[index], ends[index + 1]), f"group{index}_")
        for index, part in enumerate(parts)
    )
    rows = Rows.of(torch.cat([part.cells for part in parts], 1).numpy())
    has_structure = parts[0].has_structure or len(family.feature_groups) > 1
    return QuickModel(replace(family, feature_groups=groups), rows, searched, has_structure=has_structure)


def _of_each_group(family: MixtureFamily, sample: Rows, fitted: State | None) -> list[StandIn]:
    """Groups in which all rows look alike are left out, unless none is left."""
    parts, telling = [], []
    for index, group in enumerate(family.feature_groups):
        (x, observed), given = group.cells(sample), None
        if fitted is not None and group.emission.stand_in_needs_a_fit:
            shares = fitted.fit.guide.responsibilities(sample)["component"]
            given = fitted.fit.guide.emissions[index][1], torch.multinomial(shares, 1)[:, 0]
        part = group.emission.stand_in(x, observed, given)
        parts.append(_of_principal_components(part.cells.numpy()) if part.emission is None else part)
        if not group.emission.is_shared_by_all and (x != x[0]).any():
            telling.append(parts[-1])
    return telling or parts[-1:]


def _of_principal_components(cells: np.ndarray) -> StandIn:
    """Those of the standardised columns that stand above noise, and at least one."""
    centred = cells - cells.mean(0)
    standard = centred / np.maximum(centred.std(0), LEAST_SPREAD)
    basis, _, n_significant = principal_directions(standard, affordable_factors(len(standard)))
    scores = torch.from_numpy(standard @ basis[: max(1, n_significant)].T)
    emission = FullStudent(RoundGaussian(adaptive=True, learns_mean_precision=True))
    return scores_stand_in(scores, emission, n_significant > 0)
