"""A mixture's parts, from which a model and guide can be built for any rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from mixzoo.guides.covariates import CovariateGuide, EqualWeights
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.emissions.discrete import Poisson
from mixzoo.guides.hmrf import SymmetricKL
from mixzoo.guides.mixture import MixtureGuide, MixtureStatistics
from mixzoo.guides.supervision import Supervision
from mixzoo.guides.weights import Weights
from mixzoo.inference.ascent import Fit, assigned_statistics
from mixzoo.inference.sweep import sweep
from mixzoo.models.base import work_per_row
from mixzoo.models.covariates import CovariateModel
from mixzoo.models.emissions.gaussian import GaussianModel
from mixzoo.models.mixture import FeatureGroup, MixtureModel, parts_of
from mixzoo.models.parts import Part
from mixzoo.models.priors import named_priors, read_priors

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
    modelled: dict[str, Any] = field(default_factory=dict)  # as in `MixtureModel`

    def model(
        self, rows: Rows, n_components: int | None = None, row_weights: np.ndarray | None = None
    ) -> MixtureModel:
        kind = CovariateModel if isinstance(self.weights, EqualWeights) else MixtureModel
        parts = self.weights, self.feature_groups, self.supervision
        return kind(rows, n_components or self.size, *parts, row_weights, self.flat, self.modelled)

    def guide(
        self,
        rows: Rows,
        n_components: int | None = None,
        row_weights: np.ndarray | None = None,
        factors: Factors | None = None,
    ) -> MixtureGuide:
        """A guide for these rows, at its priors but for any ``factors`` that are given."""
        model = self.model(rows, n_components, row_weights)
        guide = CovariateGuide(model) if isinstance(model, CovariateModel) else MixtureGuide(model)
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

    @property
    def has_background(self) -> bool:
        return any(group.emission.without_background() is not group.emission for group in self.feature_groups)

    @property
    def is_costly(self) -> bool:
        """Whether it is a model of many features, each of which keeps gaining a little."""
        return any(group.emission.converges_by_cell for group in self.feature_groups)

    def without_background(self) -> Self:
        groups = (
            replace(group, emission=group.emission.without_background()) for group in self.feature_groups
        )
        return replace(self, feature_groups=tuple(groups))

    def under_priors(self, priors: Any, units: Units) -> Self:
        """The family with a user's priors. One that is named without a prefix goes to each part that can take it."""
        priors = named_priors(priors)
        if not priors:
            return self
        parts = parts_of(self.weights, self.supervision, self.feature_groups, self.size, units)
        keys = [_keys(*each) for each in parts]
        # This refuses a name that no part has.
        read_priors(priors, {}, [key for own in keys for key in own])
        changed, modelled = list[Any](), dict[str, Any]()
        for (part, shape, prefix), own in zip(parts, keys, strict=True):
            given = {name: priors[key] for key, name in own.items() if key in priors}
            plain, others = read_priors(given, part.accepts(shape), _targets(part, shape))
            if plain:
                part = part.under_priors(plain, shape)
            if others.keys() - part.targets(shape).keys():
                part = part.separated(shape)
            changed.append(part)
            modelled |= {prefix + name: prior for name, prior in others.items()}

        groups = tuple(
            replace(group, emission=each)
            for group, each in zip(self.feature_groups, changed[2:], strict=True)
        )
        if isinstance(self.supervision, SymmetricKL) and any(
            isinstance(old.emission.core, GaussianModel) and old.emission is not new.emission
            for old, new in zip(self.feature_groups, groups, strict=True)
        ):
            raise ValueError(
                "The symmetric-KL potential needs the conjugate Gaussian prior. Use potential='potts'."
            )
        return replace(self, weights=changed[0], feature_groups=groups, modelled=modelled)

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


def _targets(part: Part, shape: tuple[int, int]) -> list[str]:
    return [*part.targets(shape), *part.separated(shape).targets(shape)]


def _keys(part: Part, shape: tuple[int, int], prefix: str) -> dict[str, str]:
    """The names of the part's parameters, by what ``priors=`` may call them. Those with a prefix come last, and win."""
    names = [*part.accepts(shape), *_targets(part, shape)]
    bare = [] if prefix and part.needs_prefix else names
    return {name: name for name in bare} | {prefix + name: name for name in names}


def family_of(guide: MixtureGuide) -> MixtureFamily:
    model = guide.model
    return MixtureFamily(
        guide.weights.part,
        guide.feature_groups,
        guide.supervision,
        model.n_components,
        model.flat,
        dict(model.modelled),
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
