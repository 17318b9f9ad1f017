"""A mixture's parts, from which a model and guide can be built for any rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mixzoo.data.chunks import sum_chunks
from mixzoo.data.rows import Rows
from mixzoo.data.sparse import principal_axes, with_cells
from mixzoo.data.units import Units
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.emissions.discrete import Poisson
from mixzoo.guides.hmrf import SymmetricKL
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.guides.supervision import Supervision
from mixzoo.guides.weights import Weights
from mixzoo.inference.ascent import Fit, assigned_statistics
from mixzoo.inference.sweep import sweep
from mixzoo.models.base import work_per_row
from mixzoo.models.emissions.gaussian import GaussianStory
from mixzoo.models.mixture import FeatureGroup, MixtureModel
from mixzoo.models.priors import check_priors

# Sweeps that infer a random field's assignments under fixed parameters.
FIELD_SWEEPS = 20
# The coordinates that a sparse table is embedded in.
SPARSE_AXES = 30


@dataclass(frozen=True)
class MixtureFamily:
    weights: Weights
    feature_groups: tuple[FeatureGroup[Emission], ...]
    supervision: Supervision
    size: int  # the number of components; during a search under weights that are not finite, the most
    flat: bool = False  # leave the priors out, for maximum likelihood

    def guide(
        self,
        rows: Rows,
        n_components: int | None = None,
        row_weights: np.ndarray | None = None,
        factors: Factors | None = None,
    ) -> MixtureGuide:
        """A guide for these rows, at its priors but for any ``factors`` that are given."""
        size = n_components or self.size
        model = MixtureModel(
            rows, size, self.weights, self.feature_groups, self.supervision, row_weights, self.flat
        )
        guide = MixtureGuide(model)
        guide.factors.update(factors or {})
        return guide

    def embed(self, rows: Rows) -> Tensor:
        """Coordinates for the k-means start and for splitting components, shape (rows, any)."""
        if rows.is_sparse:
            return self.embedding(rows)(rows)
        return torch.cat([group.emission.embed(*group.cells(rows)) for group in self.feature_groups], 1)

    def embedding(self, sample: Rows) -> Callable[[Rows], Tensor]:
        """`embed` for all chunks of a table alike. Sparse counts get the principal components of their roots."""
        if not sample.is_sparse:
            return self.embed
        has_sizes = not isinstance(self.feature_groups[0].emission, Poisson)

        def roots(counts: Any) -> Any:
            cells = counts.data.astype(np.float64)
            if has_sizes:
                cells /= np.repeat(np.maximum(counts.sum(1), 1), np.diff(counts.indptr))
            return with_cells(counts, np.sqrt(cells))

        axes = np.ascontiguousarray(principal_axes(roots(sample.values), SPARSE_AXES)[0].T)
        return lambda rows: torch.from_numpy(roots(rows.values) @ axes)

    def under_priors(self, priors: Any, units: Units) -> Self:
        """The family with a user's priors, each in the parts that accept it."""
        widths = [len(group.units(units).scale) for group in self.feature_groups]
        accepted = dict(self.weights.accepted_priors)
        for group, width in zip(self.feature_groups, widths, strict=True):
            accepted |= group.emission.accepts((self.size, width))
        given = check_priors(priors, accepted)

        def changed(part: Any, n_features: int) -> Any:
            own = {name: given[name] for name in part.accepts((self.size, n_features)) if name in given}
            return part.under_priors(own, (self.size, n_features)) if own else part

        groups = []
        for group, width in zip(self.feature_groups, widths, strict=True):
            emission = changed(group.emission, width)
            if (
                isinstance(self.supervision, SymmetricKL)
                and isinstance(emission, GaussianStory)
                and emission is not group.emission
            ):
                raise ValueError(
                    "The symmetric-KL potential needs the conjugate Gaussian prior. Use potential='potts'."
                )
            groups.append(replace(group, emission=emission))
        return replace(self, weights=changed(self.weights, len(units.scale)), feature_groups=tuple(groups))

    def assign(
        self, rows: Rows, membership: Tensor, row_weights: np.ndarray | None = None
    ) -> Fit[MixtureGuide]:
        """The statistics of these memberships, with empty components added where the weights are finite."""
        if self.weights.finite:
            membership = pad(membership, (0, self.size - membership.shape[1]))
        guide = self.guide(rows, membership.shape[1], row_weights)
        return Fit(guide, assigned_statistics(guide, lambda chunk: membership[chunk.span]))

    def with_empirical_priors(
        self, fit: Fit[MixtureGuide], strength: float | None = None
    ) -> Fit[MixtureGuide]:
        """The same responsibilities and factors, under priors that the emissions take from the statistics."""
        groups = tuple(
            replace(group, emission=group.emission.tuned(strength, sums))
            for group, sums in zip(self.feature_groups, fit.stats.sums, strict=True)
        )
        model, family = fit.guide.model, replace(self, feature_groups=groups)
        return Fit(
            family.guide(model.rows, model.n_components, model.row_weights, fit.guide.factors), fit.stats
        )

    def continue_from(self, other: Fit[MixtureGuide]) -> Fit[MixtureGuide]:
        """A start from the responsibilities of a model that differs in its priors alone."""
        model = other.guide.model
        guide = self.guide(model.rows, model.n_components, model.row_weights)
        guide.initialise(other.stats)
        return Fit(guide, sweep(guide))


def family_of(guide: MixtureGuide) -> MixtureFamily:
    model = guide.model
    return MixtureFamily(
        guide.weights.part, guide.feature_groups, guide.supervision, model.n_components, model.flat
    )


def infer_field(guide: MixtureGuide) -> Fit[MixtureGuide]:
    """Infer a random field's assignments, and its groups' factors, with all other factors fixed."""

    def without_links(chunk: Rows) -> MixtureStatistics:
        return guide.assigned(chunk, guide.expected_log_likelihood(chunk).softmax(-1))

    guide.after_sweep(sum_chunks(without_links, guide.model.rows, work_per_row(guide.model)))
    update_groups = guide.updates().get("field")
    for _ in range(FIELD_SWEEPS):
        stats = sweep(guide)
        if update_groups is not None:
            update_groups(stats)
    return Fit(guide, stats)
