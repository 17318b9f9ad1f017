"""Choosing the coordinates in which BayesianMixture models a table."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mixzoo.data.columns import Columns
from mixzoo.data.projection import Projection
from mixzoo.data.rows import Rows
from mixzoo.data.scaling import common_scale, robust_units
from mixzoo.data.space import Space
from mixzoo.data.units import Units
from mixzoo.search.constants import (
    FARTHEST_PROJECTED,
    LEAST_DIMENSIONS,
    LEAST_FLOOR_SHAPE,
    MOST_DIMENSIONS,
    MOST_FLOOR_SHARE,
    ROUNDING_BLUR,
    ROWS_PER_DIMENSION,
)
from mixzoo.search.preparing.columns import squared_steps
from mixzoo.search.preparing.design import Design


def affordable_dimensions(n_rows: int) -> int:
    """How many dimensions this many rows can give covariances for."""
    return min(max(n_rows // ROWS_PER_DIMENSION, LEAST_DIMENSIONS), MOST_DIMENSIONS)


def is_wide(n_features: int, sample: Rows, n_rows: int) -> bool:
    """Whether this many real-valued columns are too many for full covariances."""
    # Those integrate gaps out exactly, which is worth a few more dimensions.
    return n_features > (affordable_dimensions(n_rows) if sample.complete else MOST_DIMENSIONS)


def choose_space(
    columns: Columns, standardised_kinds: Collection[str], sample: Rows, design: Design, spherical: bool
) -> Space:
    """Warp the columns as the design says, and standardise those whose emissions want it."""
    real, measured = np.setdiff1d(columns.where("gaussian"), list(design.levels)), sample.units
    standardised = np.array([kind in standardised_kinds for kind in columns.kinds])
    standardised[list(design.levels)] = False
    center, scale = np.where(standardised, measured.center, 0.0), np.where(standardised, measured.scale, 1.0)
    units = Units(center, scale, design.knee, design.floor, design.levels)
    if len(remeasured := real if design.robust else units.logged):
        units = robust_units(sample.values, units, remeasured)
    if spherical and len(real):
        units = common_scale(units, real)
    words, typical = columns.where("multinomial"), np.zeros(len(standardised))
    typical[words[:1]] = measured.center[words].sum().round()
    return Space(columns, units, None, typical)


def _rounding_noise(sample: Rows) -> np.ndarray:
    """The variance that blurs each standardised column's steps, or 0 if it is not rounded."""
    units, cells = sample.units, sample.values
    exact = cells if units.floor is None else np.where(cells > units.floor, cells, np.nan)
    return ROUNDING_BLUR * squared_steps(units.standardise(exact))


def with_rounding_blurred(space: Space, sample: Rows, columns: np.ndarray, noise_floor: float) -> Space:
    """Give a coarsely rounded column a larger unit, so that the noise floor blurs its steps."""
    own = Rows(sample.values[:, columns], sample.labels, space.units.take(columns))
    scale = space.units.scale.copy()
    scale[columns] *= np.sqrt(np.maximum(1, _rounding_noise(own) / noise_floor))
    return replace(space, units=replace(space.units, scale=scale))


def floor_shape(sample: Rows, noise_floor: float) -> np.ndarray | None:
    """The identity, but less along any direction in which the table is too thin for the whole floor. None if none is.

    A rounded column keeps as much of the floor as its steps need.
    """
    x = sample.x.clamp(-FARTHEST_PROJECTED, FARTHEST_PROJECTED).numpy()
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T, bias=True)))
    shares = np.clip(max(MOST_FLOOR_SHARE / noise_floor, 1) * variances, LEAST_FLOOR_SHAPE, 1)
    if shares.min() == 1:
        return None
    shape, rounding = (axes * shares) @ axes.T, np.minimum(_rounding_noise(sample) / noise_floor, 1)
    rest = np.sqrt(1 - rounding)
    return rest[:, None] * shape * rest + np.diag(rounding)


def projected(space: Space, sample: Rows, n_rows: int, robust: bool) -> Space:
    """With principal components in place of the Gaussian columns. With ``robust``, wild cells do not move them."""
    gaussian, units = space.columns.where("gaussian"), space.units
    own_units, values = units.take(gaussian), sample.values[:, gaussian]
    farthest = FARTHEST_PROJECTED if robust else np.inf
    projection = Projection.fit(values, own_units, affordable_dimensions(n_rows), farthest)

    def scores_first(for_scores: float, for_columns: np.ndarray) -> np.ndarray:
        return np.concatenate([np.full(len(projection.basis), for_scores), np.delete(for_columns, gaussian)])

    units = Units(scores_first(0, units.center), scores_first(projection.spread, units.scale))
    return Space(space.columns, units, projection, scores_first(0, space.typical_row))


def projected_sparse(columns: Columns, sample: Rows, knee: np.ndarray | None, n_rows: int) -> Space:
    """Principal components in place of all columns of a sparse table."""
    projection = Projection.fit_sparse(sample.values, knee, affordable_dimensions(n_rows))
    zeros = np.zeros(len(projection.basis))
    return Space(columns, Units(zeros, zeros + projection.spread), projection, zeros)
