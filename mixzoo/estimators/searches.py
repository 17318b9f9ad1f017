"""From BayesianMixture's checked settings to the search that they call for."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mixzoo.data.labels import UNLABELLED
from mixzoo.data.pairs import check_pairs
from mixzoo.data.scaling import check_reach
from mixzoo.estimators.inputs.columns import Emissions
from mixzoo.estimators.inputs.composition import (
    Composer,
    Settings,
    make_supervision,
    priors_need_diagonal,
)
from mixzoo.estimators.inputs.request import leaves_all_open, open_with_labels, read_design
from mixzoo.estimators.inputs.warps import column_names
from mixzoo.search.default.fit import LabelledRequest, fit_with_labels
from mixzoo.search.default.plan import Fixed
from mixzoo.search.mixture import fit_by_ascent
from mixzoo.search.naming import (
    Pairs,
    can_be_named,
    could_be_beaten,
    labels_are_few,
    links_are_few,
    with_names,
)
from mixzoo.search.result import Outcome, RowFacts, TrainingData
from mixzoo.search.runner import Runner
from mixzoo.search.starts import subsample, without_copies
from mixzoo.search.unlabelled.fit import Request, fit_without_labels

# Takes the rows, the seed and any links, and gives the runner of a search on them.
Running = Callable[..., AbstractContextManager[Runner]]


def run_search(
    X: Any,
    data: TrainingData,
    settings: Settings,
    emissions: Emissions,
    pairs: Pairs,
    seed: int,
    running: Running,
) -> Outcome:
    """Clusters that a few labels or links have named come first, and another fit has to beat them."""
    named = _named_clusters(X, data, settings, emissions, pairs, seed, running)
    if named is not None and not could_be_beaten(named.result):
        return named
    other = _fit(X, data, settings, emissions, pairs, seed, running)
    return other if named is None or could_be_beaten(named.result, by=other.result) else named


def _named_clusters(
    X: Any,
    data: TrainingData,
    settings: Settings,
    emissions: Emissions,
    pairs: Pairs,
    seed: int,
    running: Running,
) -> Outcome | None:
    """The clusters that are found without a few labels or links, if the model is left open and those suit them."""
    settings, rows = copy(settings), data.rows
    are_few = labels_are_few(rows) if settings.supervision == "label" else links_are_few(rows, pairs)
    if not (are_few and leaves_all_open(settings, emissions)):
        return None
    supervision, settings.supervision = make_supervision(settings, rows, *pairs), "label"
    bare = replace(rows, labels=np.full(len(rows), UNLABELLED), n_classes=0)
    no_pairs = check_pairs(None, None, bare.labels)
    found = _fit(
        X, TrainingData(data.header, data.space, bare), settings, emissions, no_pairs, seed, running
    ).result
    if not can_be_named(found, rows, pairs):
        return None
    with running(found.space.transform(rows), seed, *pairs) as runner:
        return with_names(found, rows, supervision, pairs, runner)


def _fit(
    X: Any,
    data: TrainingData,
    settings: Settings,
    emissions: Emissions,
    pairs: Pairs,
    seed: int,
    running: Running,
) -> Outcome:
    columns = emissions.columns
    searches = bool(settings.search) and settings.init is None and settings.supervision == "label"
    searches = searches and "covariate" not in emissions.custom
    chooses = searches and not data.rows.n_classes
    sample = subsample(data.rows, np.random.default_rng([seed, 0]))
    if chooses:
        sample = sample.take(without_copies(sample, len(columns.where("gaussian"))))
    names = column_names(X, data.header.n_features)
    if priors_need_diagonal(settings, len(columns.where("gaussian")), sample, len(data.rows)):
        settings.covariance_type = "diag"
    design, left_open = read_design(settings, emissions, data.rows, sample, names, chooses)
    build = Composer(settings, emissions, data.rows, sample, pairs, searches)
    space, family = build(design)
    if design.robust:
        check_reach(space.transform(data.rows))
    # Built here even for a search, so that an unusable prior is refused before that starts.
    with_priors = family.under_priors(settings.priors, space.units)
    if with_priors.modelled:
        with_priors.model(space.transform(sample)).check_priors()
    given = (settings.prior_strength, settings.degrees_of_freedom_prior, settings.covariance_prior)
    strength_is_fixed = "gaussian" not in columns.kinds or any(value is not None for value in given)

    if chooses:
        is_automatic = left_open.tails
        joins = (
            is_automatic and not family.weights.finite
            if settings.join_components is None
            else settings.join_components
        )
        n_repeats = 0 if settings.n_repeats is None and not is_automatic else settings.n_repeats
        real = columns.where("gaussian")
        request = Request(
            design, left_open, real, build.grows, strength_is_fixed, joins, n_repeats, settings.priors
        )
        with running(space.transform(data.rows), seed, *pairs) as runner:
            return fit_without_labels(build, data, runner, request)

    rows = space.transform(data.rows)
    with running(rows, seed, *pairs) as runner:
        if not searches:
            weight = 1.0 if settings.unlabelled_weight is None else settings.unlabelled_weight
            facts = RowFacts(*pairs, unlabelled_weight=weight)
            return fit_by_ascent(
                with_priors, TrainingData(data.header, space, rows), runner, settings.init, facts
            )
        is_capped = settings.n_components is not None or family.weights.finite
        fixed = Fixed(strength_is_fixed, is_capped, settings.components_per_class, settings.unlabelled_weight)
        left_open = open_with_labels(settings, emissions, design, data.rows)
        labelled = LabelledRequest(design, left_open, columns.where("gaussian"), fixed, settings.priors)
        return fit_with_labels(build, data, runner, labelled)
