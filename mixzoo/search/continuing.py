"""Coordinate ascent from an earlier result, on other rows or with other weights. Nothing is searched for again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mixzoo.data.frequencies import Repeats, are_whole
from mixzoo.data.rows import Rows
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.ascent import Fit
from mixzoo.inference.lpd import with_blend_prior
from mixzoo.inference.streaming import Stream, lpd_averages, mixture_averages
from mixzoo.inference.sweep import sweep
from mixzoo.models.hmrf import FieldModel
from mixzoo.search.clusters import count_labels_in_field, describe_rows
from mixzoo.search.lpd import describe_blends
from mixzoo.search.result import Convergence, Outcome, Result, RowFacts
from mixzoo.search.reuse import fitted_guide
from mixzoo.search.runner import Runner


def continue_fit(
    result: Result,
    rows: Rows,
    runner: Runner,
    pairs: tuple[np.ndarray, ...] = (),
    row_weights: np.ndarray | None = None,
) -> Outcome:
    """``pairs`` are a random field's must-links and cannot-links. Components keep their numbers and clusters."""
    facts = RowFacts(unlabelled_weight=result.row_facts.unlabelled_weight)
    if pairs:
        facts = replace(facts, must_link=pairs[0], cannot_link=pairs[1])
    earlier = replace(result, row_facts=replace(result.row_facts, frequencies=None))

    must_link, cannot_link = pairs or (None, None)

    def start() -> Fit:
        guide = fitted_guide(earlier, rows, must_link, cannot_link, row_weights)
        return Fit(guide, sweep(guide))

    fit = runner.ascend(start(), "continued")
    guide, clusters = fit.guide, result.clustering.component_cluster
    # Outliers go by the positions of the rows that were fitted.
    reports = {name: report for name, report in result.reports.items() if name != "outliers"}
    if isinstance(guide, MixtureGuide):
        family = replace(result.family, supervision=guide.supervision)
        clustering = describe_rows(guide, fit.stats.sizes, clusters)
        facts = replace(facts, row_weights=guide.model.row_weights, local=guide.links.state())
        averages = mixture_averages(fit.stats, len(rows))
        if isinstance(guide.supervision, FieldModel):
            reports["component_labels"] = count_labels_in_field(guide, fit.stats.sizes)[1]
    else:
        counts = guide.model.block_totals(fit.stats.row_counts[:, 0])
        family, shown = with_blend_prior(result.family, guide, counts)
        clustering = describe_blends(guide.model, family.concentration, shown, clusters)
        facts, averages = replace(facts, local={"counts": counts}), lpd_averages(guide, fit.stats)
    continued = replace(
        result,
        family=family,
        factors={name: guide.factors[name] for name in result.factors},
        clustering=clustering,
        convergence=Convergence.of(fit, [fit.bound], result.space),
        row_facts=facts,
        stream=result.stream and Stream(averages, len(rows)),
        reports=reports,
    )
    return Outcome(continued, fit, start, runner.watched)


def with_true_weights(found: Result, repeats: Repeats, rows: Rows, runner: Runner) -> Outcome:
    """From the fit of a stand-in to that of the ``rows`` that count, each weighted by its frequency."""
    frequencies, discounts = repeats.frequencies[repeats.counted], found.row_facts.row_weights
    weights = frequencies if discounts is None else frequencies * repeats.first_copies(discounts)
    outcome = continue_fit(found, rows, runner, row_weights=weights)
    # With whole frequencies the objective is the bound of the repeated table, whose copies share their factors.
    reason = found.convergence.why_no_elbo or (
        None if are_whole(frequencies) else "sample_weight has fractions"
    )
    convergence = replace(
        outcome.result.convergence, elbo=None if reason else outcome.fit.bound, why_no_elbo=reason
    )
    total = max(round(frequencies.sum()), 1)
    stream = found.stream and Stream(mixture_averages(outcome.fit.stats, total), total)
    return outcome.with_result(
        replace(
            outcome.result,
            convergence=convergence,
            stream=stream,
            row_facts=found.row_facts,
            reports=found.reports,
        )
    )


def for_given_rows(result: Result, repeats: Repeats, of_uncounted: np.ndarray) -> Result:
    """The result with one entry for each row that the user gave. ``of_uncounted`` is the membership of those at 0."""
    clustering, facts, reports = result.clustering, result.row_facts, dict(result.reports)
    # After `with_true_weights` the clustering is already of the rows that count.
    counted: Callable[[np.ndarray], np.ndarray] = repeats.first_copies if repeats.is_exact else np.asarray
    clustering = replace(
        clustering,
        membership=repeats.spread(counted(clustering.membership), of_uncounted),
        labels=repeats.spread(counted(clustering.labels), of_uncounted.argmax(1)),
    )
    discounts = (
        None if facts.row_weights is None else repeats.spread(repeats.first_copies(facts.row_weights), 1.0)
    )
    facts = replace(facts, row_weights=discounts, local={}, frequencies=repeats.frequencies)
    if "component_labels" in reports:
        reports["component_labels"] = repeats.spread(repeats.first_copies(reports["component_labels"]), -1)
    if "outliers" in reports:
        reports["outliers"] = _outliers_of_sources(reports["outliers"], repeats.source)
    return replace(result, clustering=clustering, row_facts=facts, reports=reports)


def _outliers_of_sources(outliers: dict[str, Any], source: np.ndarray) -> dict[str, Any]:
    outliers = outliers | {"cell_rows": source[outliers["cell_rows"]]}
    places = np.column_stack([outliers["cell_rows"], outliers["cell_columns"]])
    first = np.sort(np.unique(places, axis=0, return_index=True)[1])
    cells = {name: values[first] for name, values in outliers.items() if name.startswith("cell_")}
    return outliers | cells | {"rows": np.unique(source[outliers["rows"]])}
