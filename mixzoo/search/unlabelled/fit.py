"""From unlabelled rows to a result: choose a model on a sample, and then fit all rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixzoo.runtime.progress import task
from mixzoo.search.constants import CENSORED_TOLERANCE_FACTOR
from mixzoo.search.default.moves import MoveSearch
from mixzoo.search.mixture import bayesian_result, final_ascent, steps_report
from mixzoo.search.preparing.design import Build, Design
from mixzoo.search.result import Outcome, RowFacts, TrainingData
from mixzoo.search.runner import Runner
from mixzoo.search.starts import sampled_positions, without_copies
from mixzoo.search.unlabelled.births import with_births
from mixzoo.search.unlabelled.components import Candidate, ComponentSearch
from mixzoo.search.unlabelled.models import ModelSearch, Open
from mixzoo.search.unlabelled.outliers import find_outliers
from mixzoo.search.unlabelled.stability import measure_stability, repeat_search
from mixzoo.search.unlabelled.under_priors import with_more_components
from mixzoo.search.unlabelled.valleys import join_components


@dataclass(frozen=True)
class Request:
    """What the user has asked for, and what is left to the search."""

    first: Design  # the plainest model that the settings allow
    open: Open
    real: np.ndarray  # the positions of the real-valued columns
    grows: bool
    strength_is_fixed: bool
    joins: bool  # whether components with no valley between them are one cluster
    n_repeats: int | None  # None leaves it to the size of the search
    priors: Any


def fit_without_labels(build: Build, data: TrainingData, runner: Runner, request: Request) -> Outcome:
    sampled = sampled_positions(data.rows, np.random.default_rng(runner.seed))
    distinct = without_copies(data.rows.take(sampled), len(request.real))
    n_rows, sampled = len(data.rows) * len(distinct) // len(sampled), sampled[distinct]
    components = ComponentSearch(
        build, data.rows.take(sampled), runner, request.grows, request.strength_is_fixed
    )
    models = ModelSearch(components, request.real, n_rows, request.open)
    with task(runner.title, 1):
        best, clusterings = models.run(request.first), list[np.ndarray]()
        if request.n_repeats != 0:
            best, clusterings = repeat_search(components, best, request.n_repeats, request.joins)
        data = TrainingData(data.header, best.space, best.space.transform(data.rows))
        # Where most rows are copies, those of a poorly explained row would pass for a rare cluster.
        room = best.search.family.size if 2 * n_rows > len(data.rows) else 0
        found = with_births(best.state.fit, data.rows, sampled, room)
        if best.design.factors and best.design.floor is not None:
            runner = replace(runner, tol=CENSORED_TOLERANCE_FACTOR * runner.tol)
        fit, start = final_ascent(found.guide, data.rows, None, request.priors, runner)
        # On more rows than the sample has, the prior makes little difference to what a component costs.
        if len(sampled) == len(data.rows):
            fit, start = with_more_components(fit, start, best.search.family.size, runner)

    leaders = join_components(fit.guide, fit.stats.sizes, best.search.rows) if request.joins else None
    bounds = best.restart_bounds or [best.bound]
    result = bayesian_result(fit, data, runner, bounds, RowFacts(), {}, leaders=leaders)
    tried = models.tried | {best.design.name: best}
    reports: dict[str, Any] = {
        "search": steps_report(best.steps),
        "models": {
            "model": list(tried) if len(best.design.clustered(request.real)) else ["Counts or categories"],
            "n_components": [each.n_components for each in tried.values()],
            "bound": [each.bound for each in tried.values()],
            "chosen": [name == best.design.name for name in tried],
        },
    }
    if data.space.projection is None and not data.rows.is_sparse:
        reports["outliers"] = find_outliers(fit.guide, fit.stats.sizes)
    if clusterings:
        labels, n_clusters = result.clustering.labels[sampled], result.clustering.membership.shape[1]
        reports["stability"], reports["agreement"] = measure_stability(labels, n_clusters, clusterings)
    if _needs_room(best):
        reports["needs_room"] = True
    return Outcome(replace(result, reports=reports), fit, start, runner.watched)


def _needs_room(best: Candidate) -> bool:
    """Whether the truncation kept the search from a better model. Finite weights have none."""
    family, state = best.search.family, best.state
    if family.weights.finite or state.membership.shape[1] < family.size:
        return False
    return MoveSearch(replace(family, size=family.size + 1), best.search.rows, [state.strength]).birth_pays(
        state
    )
