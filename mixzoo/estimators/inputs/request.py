"""From BayesianMixture's settings to its first design, and to the choices that they leave to the search."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.estimators.inputs.columns import Emissions
from mixzoo.estimators.inputs.composition import Settings, has_priors_on_columns, make_weights
from mixzoo.estimators.inputs.warps import read_floors, read_knees
from mixzoo.search.constants import (
    COUNT_KNEE,
    LEAST_DIMENSIONS,
    LEAST_ROWS_TO_CHOOSE,
    MOST_DIMENSIONS,
    TAIL_DF,
    TAIL_DFS,
)
from mixzoo.search.preparing.columns import are_counts, few_valued, of_another_kind
from mixzoo.search.preparing.design import Design
from mixzoo.search.preparing.space import is_wide
from mixzoo.search.unlabelled.models import Open


def read_design(
    settings: Settings, emissions: Emissions, rows: Rows, sample: Rows, names: list[Any], chooses: bool
) -> tuple[Design, Open]:
    """``chooses`` says whether the search without labels will run. No other fit chooses among models."""
    if rows.is_sparse:
        return _sparse_design(settings, emissions, rows, chooses)
    real = np.setdiff1d(emissions.columns.where("gaussian"), emissions.noise)
    if len(emissions.noise) == rows.n_features:
        raise ValueError("Every column is 'noise', so nothing is left to cluster by.")
    free_covariance = settings.covariance_type == "auto" and not has_priors_on_columns(settings)
    is_open = chooses and emissions.is_open and len(rows) >= LEAST_ROWS_TO_CHOOSE
    is_open = is_open and (free_covariance or settings.covariance_type == "factor")

    # A few whole-numbered columns are more often rounded measurements, and a model of counts refuses other new rows.
    has_counts = (
        is_open and len(real) > LEAST_DIMENSIONS and are_counts(sample, real) and are_counts(rows, real)
    )
    wide_counts = has_counts and len(real) > MOST_DIMENSIONS
    levels = {}
    if (
        is_open
        and free_covariance
        and isinstance(settings.log, bool | None)
        and isinstance(settings.censored, bool | None)
    ):
        levels = few_valued(sample.values, real, rows)
        # So many are the measurements themselves, as genotypes are, and only the constant ones are set apart.
        if wide_counts or sum(len(values) > 1 for values in levels.values()) > MOST_DIMENSIONS:
            levels = {position: values for position, values in levels.items() if len(values) == 1}
        elif levels and len(real) > MOST_DIMENSIONS:
            levels = of_another_kind(levels, sample.values, real)
    real = np.setdiff1d(real, list(levels))

    knee = read_knees(settings.log, sample.values, real, names)
    floor = read_floors(
        is_open if settings.censored is None else settings.censored, sample.values, real, names
    )
    design = Design(knee, floor, levels, emissions.noise, background=bool(settings.background))
    # Only the plain Gaussian and Student-t models work on principal components.
    has_more = knee is not None or floor is not None or design.background or bool(design.noise)
    asks_for_factors = settings.covariance_type == "factor" or settings.n_factors is not None
    needs_factors = free_covariance and (chooses or has_more) and is_wide(len(real), sample, len(rows))
    if len(real) and (asks_for_factors or needs_factors):
        design = replace(design, factors=True, tail_df=settings.tail_df)
    elif emissions.heavy_tails:
        design = replace(design, tail_df=settings.tail_df or TAIL_DF)
    design = replace(design, robust=is_open or design.factors or design.background or emissions.heavy_tails)
    _check(design, settings)

    is_plain = (
        knee is None
        and not design.noise
        and settings.covariance_type == "auto"
        and settings.n_factors is None
    )
    return design, Open(
        logs=is_open and settings.log is None,
        tails=is_open,
        tail_dfs=(TAIL_DFS[:2] if settings.tail_df is None else (settings.tail_df,)) if is_open else (),
        background=is_open and settings.background is None,
        noise=is_open and is_plain,
        counts=has_counts
        and is_plain
        and isinstance(settings.censored, bool | None)
        and not design.background,
        n_factors=settings.n_factors is None,
        thin_floor=is_open and settings.noise_floor is None,
    )


def leaves_all_open(settings: Settings, emissions: Emissions) -> bool:
    """Whether the model, the number of components and the use of unlabelled rows are all left to the search."""
    sizes = (settings.n_components, settings.components_per_class, settings.unlabelled_weight, settings.init)
    return (
        bool(settings.search)
        and emissions.is_open
        and settings.covariance_type == "auto"
        and not has_priors_on_columns(settings)
        and all(each is None for each in sizes)
        and "covariate" not in emissions.custom
        and not make_weights(settings, emissions).finite
    )


def has_sparse_model(settings: Settings, emissions: Emissions) -> bool:
    """Whether the settings allow a model that never makes a sparse table dense."""
    asked = (settings.log, settings.censored, settings.background, settings.n_factors)
    if any(setting is not None and setting is not False for setting in asked):
        return False
    is_default = (
        emissions.is_open
        and set(emissions.columns.kinds) == {"gaussian"}
        and not emissions.noise
        and settings.covariance_type == "auto"
        and not has_priors_on_columns(settings)
    )
    return is_default or emissions.columns.are_one_kind_of_count


def _sparse_design(
    settings: Settings, emissions: Emissions, rows: Rows, chooses: bool
) -> tuple[Design, Open]:
    """Without labels, counts are negative binomial. Otherwise the default models principal components."""
    if not emissions.is_open:
        return Design(), Open()
    if not are_counts(rows, np.arange(rows.n_features)):
        return Design(), Open(tails=True)
    if chooses:
        return Design(counts=True), Open(tails=True)
    return Design(knee=np.full(rows.n_features, COUNT_KNEE) if settings.log is None else None), Open()


def open_with_labels(settings: Settings, emissions: Emissions, design: Design, rows: Rows) -> Open:
    """What cross-validation may add to a plain Gaussian model."""
    is_plain = not (design.factors or design.background or design.noise or design.floor is not None)
    is_open = emissions.is_open and settings.covariance_type == "auto" and not has_priors_on_columns(settings)
    if rows.is_sparse or not (is_open and is_plain and len(emissions.columns.where("gaussian"))):
        return Open()
    return Open(logs=settings.log is None, tails=True, tail_dfs=(settings.tail_df or TAIL_DF,))


def _check(design: Design, settings: Settings) -> None:
    in_units = settings.mean_prior is not None or settings.covariance_prior is not None
    if design.factors and (in_units or settings.covariance_type not in ("auto", "factor")):
        raise ValueError(
            "Common factors need covariance_type='factor' or 'auto', and take no mean_prior or covariance_prior."
        )
    if design.knee is not None and (settings.mean_prior is not None or settings.covariance_prior is not None):
        raise ValueError("mean_prior and covariance_prior are in the units of X, so they cannot go with log.")
    is_correlated_gaussian = design.tail_df is None and settings.covariance_type not in ("diag", "spherical")
    if design.floor is not None and not (design.factors or is_correlated_gaussian):
        raise ValueError(
            "Censored cells need Gaussian components with full or tied covariances, or common factors. For wild "
            "cells beside them use background=True."
        )
