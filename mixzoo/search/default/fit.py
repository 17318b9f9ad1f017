"""From partly labelled rows to a result: choose a model on a sample, and then fit all rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixzoo.runtime.progress import task
from mixzoo.search.default.designs import choose_design
from mixzoo.search.default.plan import Fixed, Plan, candidates, plan
from mixzoo.search.discovery.discover import of_class
from mixzoo.search.mixture import bayesian_result, final_ascent, steps_report
from mixzoo.search.preparing.design import Build, Design
from mixzoo.search.result import Clustering, Outcome, RowFacts, TrainingData
from mixzoo.search.runner import Runner
from mixzoo.search.starts import sampled_positions
from mixzoo.search.unlabelled.models import Open


@dataclass(frozen=True)
class LabelledRequest:
    """What the user has asked for, and what is left to the search."""

    first: Design  # the plainest model that the settings allow
    open: Open
    real: np.ndarray  # the positions of the real-valued columns
    fixed: Fixed
    priors: Any


def fit_with_labels(build: Build, data: TrainingData, runner: Runner, request: LabelledRequest) -> Outcome:
    """The search runs under the default priors, and the final fit under the user's."""
    sampled = sampled_positions(data.rows, np.random.default_rng(runner.seed))
    # Fits of the labelled rows alone are quick, and the plainest and the freest of them stand for all.
    alone = candidates(replace(request.fixed, unlabelled_weight=0.0), data.rows.n_classes)[:4]
    probes = list(dict.fromkeys([alone[0], alone[-1]]))
    with task(runner.title, 1):
        sample = data.rows.take(sampled)
        design = choose_design(build, sample, request.first, request.open, request.real, probes, runner.seed)
        space, family = build(design)
        data = TrainingData(data.header, space, space.transform(data.rows))
        planned = plan(family, data.rows, sampled, request.fixed, runner)
        fit, start = final_ascent(
            planned.fitted.fit.guide, data.rows, planned.row_weights, request.priors, runner
        )

    weight = planned.setting.unlabelled_weight
    facts = RowFacts(unlabelled_weight=weight, row_weights=planned.row_weights)
    chosen = {"unlabelled_weight": weight, "components_per_class": planned.setting.per_class}
    bounds, started_for = planned.search_bounds or [fit.bound], planned.fitted.clusters.tolist()
    result = bayesian_result(fit, data, runner, bounds, facts, chosen, started_for)
    reports = _reports(planned, result.clustering, sampled, data.rows.n_classes)
    temperature = 1.0 if planned.held_out is None else planned.held_out.temperature()
    return Outcome(replace(result, temperature=temperature, reports=reports), fit, start, runner.watched)


def _reports(planned: Plan, clustering: Clustering, sampled: np.ndarray, n_classes: int) -> dict[str, Any]:
    by_row, labels = planned.discovery.probability, clustering.labels[sampled]
    new_clusters = range(n_classes, clustering.membership.shape[1])
    probabilities = [of_class(by_row[labels == cluster]) for cluster in new_clusters]
    reports: dict[str, Any] = {
        "search": steps_report(planned.steps),
        "discovery": {"probabilities": np.array(probabilities), "doubt": planned.discovery.doubt},
    }
    if (held_out := planned.held_out) is not None:
        reports["cross_validation"] = {"accuracy": held_out.accuracy, "rows": len(held_out.labels)}
    return reports
