"""The searches of Gaussian and Bayesian mixtures, from validated rows to a result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.supervision import Supervision
from mixzoo.inference.ascent import Fit, begin
from mixzoo.inference.mixture import MixtureFamily, family_of, infer_field
from mixzoo.inference.streaming import Stream, mixture_averages
from mixzoo.inference.sweep import sweep
from mixzoo.models.hmrf import FieldModel
from mixzoo.search.choices import describe_model
from mixzoo.search.clusters import assign_clusters, count_labels_in_field, describe_rows, joined_clusters
from mixzoo.search.default.moves import Step
from mixzoo.search.matching import matched_order
from mixzoo.search.result import Convergence, Outcome, Result, RowFacts, TrainingData
from mixzoo.search.row_weights import weigh_rows
from mixzoo.search.runner import Runner, Start
from mixzoo.search.starts import given_start, kmeans_start, subsample


def fit_by_em(family: MixtureFamily, data: TrainingData, runner: Runner, init: Any) -> Outcome:
    """Maximum likelihood from each start. Component i is cluster i."""
    fit, start, bounds = _best_ascent(family, data.rows, runner, init, None)
    return Outcome(
        mixture_result(fit, data, runner, bounds, np.arange(family.size)), fit, start, runner.watched
    )


def fit_by_ascent(
    family: MixtureFamily, data: TrainingData, runner: Runner, init: Any, facts: RowFacts
) -> Outcome:
    """Coordinate ascent from each start, on a fixed number of components."""
    facts = replace(facts, row_weights=weigh_rows(data.rows.labels, facts.unlabelled_weight))
    fit, start, bounds = _best_ascent(family, data.rows, runner, init, facts.row_weights)
    chosen = {"unlabelled_weight": facts.unlabelled_weight} if data.rows.n_classes else {}
    return Outcome(bayesian_result(fit, data, runner, bounds, facts, chosen), fit, start, runner.watched)


def final_ascent(
    found: MixtureGuide,
    rows: Rows,
    row_weights: np.ndarray | None,
    priors: Any,
    runner: Runner,
    supervision: Supervision | None = None,
) -> tuple[Fit[MixtureGuide], Start]:
    """The fit of all rows under the user's priors, from the guide that a search found, and its start.

    ``supervision`` takes the place of that guide's own.
    """
    family = replace(family_of(found), supervision=supervision or found.supervision)
    final = family.under_priors(priors, rows.units)

    def start() -> Fit[MixtureGuide]:
        guide = family.guide(rows, row_weights=row_weights, factors=found.factors)
        fit = infer_field(guide) if isinstance(family.supervision, FieldModel) else Fit(guide, sweep(guide))
        guesses = (
            group.emission.guess(sums)
            for group, sums in zip(family.feature_groups, fit.stats.sums, strict=True)
        )
        if len(rows) > len(found.model.rows) and any(guesses):
            # The updates would take long to move the factors from those of the sample.
            settled = guide.copy()
            settled.settle(fit.stats)
            fit = max(fit, Fit(settled, sweep(settled)), key=lambda each: each.bound)
        if final is family:
            return fit
        continued = final.continue_from(fit)
        # Labels have tied the components' numbers to the classes.
        order = np.arange(family.size) if rows.n_classes else _matched(final, fit)
        if (order == np.arange(family.size)).all():
            return continued
        return begin(continued.guide, lambda chunk: fit.guide.responsibilities(chunk)["component"][:, order])

    return runner.ascend(start(), "final"), start


def _matched(family: MixtureFamily, fit: Fit[MixtureGuide]) -> np.ndarray:
    """The order of the fit's components that suits the family's priors."""
    model = family.model(fit.guide.model.rows)
    if all(prior.hyper_sites for prior in model.prior_models.values()):
        return np.arange(family.size)
    return matched_order(model, replace(family, modelled={}).continue_from(fit).guide.factors)


def steps_report(steps: Sequence[Step]) -> dict[str, Any]:
    return {name: [getattr(step, name) for step in steps] for name in Step._fields}


def _best_ascent(
    family: MixtureFamily, rows: Rows, runner: Runner, init: Any, row_weights: np.ndarray | None
) -> tuple[Fit[MixtureGuide], Start, list[float]]:
    embed: Callable[[Rows], Tensor] = family.embed
    if rows.is_sparse and init is None:
        embed = family.embedding(subsample(rows, np.random.default_rng(runner.seed)))

    def start(restart: int) -> Fit[MixtureGuide]:
        if init is None:
            membership = kmeans_start(rows, family.size, runner.rng(restart), embed)
        else:
            membership = given_start(init, len(rows), family.size)
        tune = None if family.flat else family.with_empirical_priors
        return begin(family.guide(rows, row_weights=row_weights), membership, tune)

    def run(restart: int) -> tuple[Fit, Start]:
        return runner.ascend(start(restart), f"restart{restart}"), partial(start, restart)

    return runner.best_restart(run, rows)


def mixture_result(
    fit: Fit[MixtureGuide],
    data: TrainingData,
    runner: Runner,
    restart_objectives: Sequence[float],
    component_cluster: np.ndarray,
) -> Result[MixtureFamily]:
    return Result(
        data.header,
        data.space,
        family_of(fit.guide),
        dict(fit.guide.factors),
        describe_rows(fit.guide, fit.stats.sizes, component_cluster),
        Convergence.of(fit, restart_objectives, data.space),
        RowFacts(),
        runner.seed,
    )


def bayesian_result(
    fit: Fit[MixtureGuide],
    data: TrainingData,
    runner: Runner,
    restart_objectives: Sequence[float],
    facts: RowFacts,
    chosen: dict[str, Any],
    started_for: Sequence[int] = (),
    leaders: np.ndarray | None = None,
) -> Result[MixtureFamily]:
    guide, sizes = fit.guide, fit.stats.sizes
    by_label, reports = fit.stats.counts.numpy(), {}
    if isinstance(guide.supervision, FieldModel):
        by_label, reports["component_labels"] = count_labels_in_field(guide, sizes)
    clusters = assign_clusters(by_label, sizes.numpy(), started_for)
    if leaders is not None:
        clusters = joined_clusters(clusters, leaders, sizes.numpy())
    return replace(
        mixture_result(fit, data, runner, restart_objectives, clusters),
        row_facts=replace(facts, local=guide.links.state()),
        stream=Stream(mixture_averages(fit.stats, len(data.rows)), len(data.rows)),
        chosen={
            "n_components": guide.model.n_components,
            **chosen,
            **describe_model(guide, data.space, data.header),
        },
        reports=reports,
    )
