"""The restarts of latent process decomposition, and the matching of its processes to classes.

Restarts begin from k-means. Unless ``tol`` is 0 or the restarts race, each marginalized one also continues from
mean field's optimum, and keeps the better result.

Under a small alpha each row's blend has local optima of its own. So a new row is fitted twice, once starting wholly
in its likeliest process and once from a mixed blend, and keeps the higher bound. When the best restart has
converged, the training rows get those two starts too, and the ascent goes on if the bound rises.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixzoo.data.chunks import sum_chunks
from mixzoo.data.rows import Rows
from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.joint import Factors
from mixzoo.guides.lpd import LPDGuide
from mixzoo.guides.lpd_marginalized import MarginalizedLPD
from mixzoo.inference.ascent import Fit, Watch, begin, best_of
from mixzoo.inference.lpd import (
    LPDFamily,
    infer_proportions,
    mean_proportions,
    reinfer_blocks,
    with_blend_prior,
)
from mixzoo.inference.streaming import Stream, lpd_averages
from mixzoo.models.base import work_per_row
from mixzoo.models.lpd import LPDModel
from mixzoo.priors import horseshoe
from mixzoo.search.alpha import SampledAlpha, sample_alpha
from mixzoo.search.constants import (
    LEAST_REINFERENCE_GAIN,
    LPD_FIRST_ALPHAS,
    LPD_KMEANS_TRIES,
    LPD_RACE_REINFERENCES,
    LPD_RACE_TOLERANCE,
    LPD_RACE_WORK,
    LPD_REINFERENCES,
    LPD_RESUMING_TOLERANCE,
    LPD_ROUGH_TOLERANCE,
)
from mixzoo.search.matching import matched_order
from mixzoo.search.result import (
    Clustering,
    Convergence,
    Outcome,
    Result,
    RowFacts,
    TrainingData,
    label_rows,
    one_hot_clusters,
)
from mixzoo.search.runner import Runner, Start
from mixzoo.search.starts import kmeans_start

# Runs an ascent under a runner's limits, and takes a name for its checkpoints.
Ascend = Callable[[Runner, Fit, str], Fit]


def fit_processes(family: LPDFamily, data: TrainingData, runner: Runner, samples_alpha: bool) -> Outcome:
    """With ``samples_alpha``, a Gibbs sampler chooses alpha first, and the ascents hold it.

    The restarts run under the plain priors, and their winner goes on under any others.
    """
    model = family.model(data.rows)
    model.check_priors()
    found = _best_restart(replace(family, modelled={}), data, runner, samples_alpha)
    if not family.modelled:
        return found
    result, rows = found.result, data.rows
    if not ("mean" in model.prior_models and model.prior_models["mean"].recorded.discrete):
        return _under_priors(result, family.modelled, rows, runner, "priors")
    # Under the plain prior the cells of a mixed row sort themselves by their noise, so that every feature seems to
    # matter, and an indicator would stay as it starts. Two starts undo that, and the bound chooses between them.
    graded = _under_priors(result, {"mean": horseshoe}, rows, runner, "graded").result
    starts = {
        "from-graded": replace(graded, factors={name: graded.factors[name] for name in result.factors}),
        "from-blends": _with_cells_unsorted(result, rows),
    }
    outcomes = [_under_priors(start, family.modelled, rows, runner, name) for name, start in starts.items()]
    return best_of((outcome.fit, outcome) for outcome in outcomes)[0][1]


def _with_cells_unsorted(found: Result[LPDFamily], rows: Rows) -> Result[LPDFamily]:
    """With the factors that follow if every cell has its row's blend, whatever its own value."""
    guide = found.family.guide(rows)
    blends = mean_proportions(found.family.concentration, found.row_facts.local["counts"])
    of_rows = torch.from_numpy(blends)[guide.model.block]
    factors = begin(guide, lambda chunk: of_rows[chunk.span]).guide.factors
    return replace(found, factors=found.factors | {name: factors[name] for name in ("mean", "precision")})


def _under_priors(
    found: Result[LPDFamily], priors: dict[str, Any], rows: Rows, runner: Runner, name: str
) -> Outcome:
    order = matched_order(replace(found.family, modelled=priors).model(rows), found.factors)
    family = replace(found.family, modelled=priors, concentration=found.family.concentration[order])
    factors, first_counts = _in_order(found.factors, order), found.row_facts.local["counts"][:, order]
    if "proportions" in priors:
        family = replace(family, method="vb", learns_concentration=False)
        factors.pop("concentration", None)

    def start() -> Fit[LPDGuide]:
        plain = replace(family, modelled={}).guide(rows, factors)
        stats = infer_proportions(plain, first_counts, LPD_RESUMING_TOLERANCE)
        guide = family.guide(rows)
        vars(guide).update({name: getattr(plain, name) for name in plain.state})
        guide.after_sweep(stats)
        guide.start_hierarchies(stats)
        return Fit(guide, stats)

    def converge(begun: Fit, watch: Watch) -> Fit:
        return _tighten(runner.watched(begun, watch), runner, lambda own, fit, _: own.watched(fit, watch), 1)

    fit = _tighten(
        runner.ascend(start(), name), runner, lambda own, fit, step: own.ascend(fit, f"{name}-{step}"), 1
    )
    guide, model = fit.guide, fit.guide.model
    counts = model.block_totals(fit.stats.row_counts[:, 0])
    family, shown = with_blend_prior(family, guide, counts)
    has_alpha = family.blend_prior is None
    result = replace(
        found,
        family=family,
        factors={name: factor for name, factor in guide.factors.items() if name != "proportions"},
        clustering=describe_blends(
            model, family.concentration, shown, found.clustering.component_cluster[order]
        ),
        convergence=Convergence.of(fit, found.convergence.restart_objectives.tolist(), found.space),
        row_facts=RowFacts(local={"counts": counts}),
        stream=Stream(lpd_averages(guide, fit.stats), len(rows)) if has_alpha else None,
        chosen=found.chosen if has_alpha else {},
    )
    return Outcome(result, fit, start, converge)


def _best_restart(family: LPDFamily, data: TrainingData, runner: Runner, samples_alpha: bool) -> Outcome:
    rows = data.rows
    sampled = sample_alpha(rows, family.size, runner.seed) if samples_alpha else None
    is_costly = rows.n_features > len(rows) and len(rows) * rows.n_features * family.size > LPD_RACE_WORK
    is_race = is_costly and runner.n_init > 1 and runner.tol > 0
    first = replace(runner, tol=max(runner.tol, LPD_RACE_TOLERANCE)) if is_race else runner
    fit, start, bounds = first.best_restart(partial(_run, family, sampled, rows, first, is_race), rows)
    winner = bounds.index(fit.bound)
    fit = _finish(fit, runner, Runner.ascend, is_race)
    bounds[winner] = fit.bound

    guide, model = fit.guide, fit.guide.model
    counts = model.block_totals(fit.stats.row_counts[:, 0])
    proportions = mean_proportions(guide.concentration, counts)
    order, clusters = _match_processes(
        proportions[: data.rows.n_classes], proportions[model.block.numpy()].mean(0)
    )

    alpha, counts = guide.concentration[order], counts[:, order]
    factors = _in_order(guide.factors, order)
    averages = {name: value[..., order] for name, value in lpd_averages(guide, fit.stats).items()}
    result = Result(
        data.header,
        data.space,
        replace(family, concentration=alpha),
        factors,
        describe_blends(model, alpha, counts, clusters),
        Convergence.of(fit, bounds, data.space),
        RowFacts(local={"counts": counts}),
        runner.seed,
        Stream(averages, len(data.rows)),
        chosen={"alpha": "sampled"} if samples_alpha else {},
    )

    def converge(begun: Fit, watch: Watch) -> Fit:
        return _finish(
            first.watched(begun, watch), runner, lambda own, fit, _: own.watched(fit, watch), is_race
        )

    return Outcome(result, fit, start, converge)


def _in_order(factors: Factors, order: np.ndarray) -> Factors:
    """The global factors with the processes in this order."""
    return {
        name: map_parameters(factor, lambda _, value, domain: value[..., order])
        for name, factor in factors.items()
        if name != "proportions"
    }


def _finish(fit: Fit[LPDGuide], runner: Runner, ascend: Ascend, is_race: bool) -> Fit[LPDGuide]:
    """From the best restart to the final fit. The winner of a race has its rows freed before it converges."""
    if not is_race:
        return _tighten(fit, runner, ascend, LPD_REINFERENCES)
    rough = replace(runner, tol=max(runner.tol, LPD_ROUGH_TOLERANCE))
    fit = _tighten(ascend(rough, fit, "rough"), rough, ascend, LPD_RACE_REINFERENCES)
    return ascend(runner, fit, "final")


def _tighten(fit: Fit[LPDGuide], runner: Runner, ascend: Ascend, rounds: int) -> Fit[LPDGuide]:
    """Free the rows of a converged fit from poor local optima. A round is kept only if the bound rises."""
    least_gain = LEAST_REINFERENCE_GAIN * runner.tol * fit.guide.n_observations
    for done in range(rounds):
        if not fit.converged or len(fit.history) >= runner.max_iter:
            break
        reinferred = reinfer_blocks(fit)
        if not reinferred.objective > fit.history[-1] + least_gain:
            break
        continued = ascend(runner, reinferred, f"reinferred{done}")
        if not continued.bound > fit.bound:
            break
        fit = continued
    return fit


def _start(
    family: LPDFamily, sampled: SampledAlpha | None, rows: Rows, runner: Runner, restart: int
) -> Fit[LPDGuide]:
    membership = kmeans_start(rows, family.size, runner.rng(restart), tries=LPD_KMEANS_TRIES)
    if sampled is not None:
        family = replace(family, concentration=sampled.in_order_of(membership))
    elif family.learns_concentration:
        alpha = LPD_FIRST_ALPHAS[restart % len(LPD_FIRST_ALPHAS)]
        family = replace(family, concentration=torch.full_like(family.concentration, alpha))
    return begin(family.guide(rows), membership)


def _run(
    family: LPDFamily, sampled: SampledAlpha | None, rows: Rows, runner: Runner, is_race: bool, restart: int
) -> tuple[Fit, Start]:
    """Outside a race, the marginalized method also continues from mean field's optimum, and can only tighten that."""
    start = partial(_start, family, sampled, rows, runner, restart)
    direct = runner.ascend(start(), f"restart{restart}"), start
    if family.method != "marginalized" or runner.tol == 0 or is_race:
        return direct
    mean_field = runner.ascend(
        _start(replace(family, method="vb"), sampled, rows, runner, restart), f"mean-field{restart}"
    )
    start = partial(_start_from_mean_field, family, mean_field.guide)
    continued = runner.ascend(start(), f"continued{restart}"), start
    return best_of([direct, continued])[0]


def _start_from_mean_field(family: LPDFamily, mean_field: LPDGuide) -> Fit[LPDGuide]:
    rows = mean_field.model.rows
    guide = replace(family, concentration=mean_field.concentration).guide(rows)
    assert isinstance(guide, MarginalizedLPD)
    stats = sum_chunks(partial(guide.adopt, mean_field), rows, work_per_row(guide.model))
    guide.factors = {name: mean_field.factors[name] for name in guide.factors}
    guide.after_sweep(stats)
    return Fit(guide, stats)


def _match_processes(class_blends: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the processes, the classes' first and the rest by size, and the cluster of each."""
    classes, matched = linear_sum_assignment(class_blends, maximize=True)
    spare = [process for process in np.argsort(-weights, kind="stable") if process not in matched]
    clusters = np.concatenate([classes, len(class_blends) + np.arange(len(spare))])
    return np.array([*matched, *spare]), clusters


def describe_blends(model: LPDModel, alpha: Tensor, counts: Tensor, clusters: np.ndarray) -> Clustering:
    """The clustering of the model's rows, from their blocks' counts of shape (blocks, processes)."""
    blends = mean_proportions(alpha, counts)[model.block.numpy()]
    membership = blends @ one_hot_clusters(clusters, model.rows.n_classes)
    return Clustering(clusters, blends.mean(0), blends.sum(0), membership, label_rows(membership, model.rows))
