"""Running the samplers until they have converged or their time is up."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixzoo.diagnostics.alignment import align
from mixzoo.diagnostics.comparing.run import Run, evenly_spread, global_draws, varying
from mixzoo.diagnostics.posteriors import mixing
from mixzoo.distributions.joint import Parameters
from mixzoo.guides.base import Guide
from mixzoo.inference.gibbs.base import GibbsSampler, KernelSampler
from mixzoo.inference.nuts import NUTSChains
from mixzoo.models.base import Model
from mixzoo.runtime.progress import task

# A reference must be at least this good. NUTS stops there, and Gibbs, whose draws are cheap, goes further.
WORST_R_HAT, LEAST_ESS = 1.05, 100
GIBBS_R_HAT, GIBBS_ESS = 1.01, 400


# NUTS's warm-up, draws and tree depth where the user fixes some of the effort, and its first round otherwise.
FIXED_WARMUP, FIXED_DRAWS, FIXED_DEPTH = 60, 200, 5
OPEN_WARMUP, FIRST_DRAWS, OPEN_DEPTH = 60, 60, 7

# The draws that a Gibbs chain keeps. A longer run is thinned to as many.
GIBBS_DRAWS = 500
# Each chain starts from its own annealing from the prior, as long as this many draws.
GIBBS_WARMUP = 400
# A kernel's sweep is cheap beside the handling of a draw, so it keeps one in this many from the start.
KERNEL_THINNING = 10


@dataclass(frozen=True)
class Effort:
    chains: int
    warmup: int | None
    draws: int | None
    max_tree_depth: int | None
    n_jobs: int | None
    seconds: float

    @property
    def is_fixed(self) -> bool:
        return self.warmup is not None or self.draws is not None


def judge(model: Model, by_chain: Parameters, reference: Tensor | None) -> Run:
    """Align draws of shape (chains, draws, ...), and find their worst R-hat and ESS."""
    n_chains = len(next(iter(by_chain.values())))
    draws = {name: value.flatten(0, 1) for name, value in by_chain.items()}
    aligned = align(model, draws, reference)
    quantities = global_draws(aligned, reference)
    judged = quantities[:, evenly_spread(varying(quantities))]
    figures = {"r_hat": math.inf, "ess": 0.0}
    if judged.shape[1]:
        r_hat, ess = mixing(judged.unflatten(0, (n_chains, -1)).numpy())
        figures = {"r_hat": float(r_hat.max()), "ess": float(ess.min())}
    return Run(model, draws, aligned, figures, n_chains)


def meets(run: Run, r_hat: float = WORST_R_HAT, ess: float = LEAST_ESS) -> bool:
    return run.figures["r_hat"] <= r_hat and run.figures["ess"] >= ess


def _joined(earlier: Parameters, later: Parameters) -> Parameters:
    return {name: torch.cat([earlier[name], later[name]], 1) for name in later}


def _finish(run: Run, effort: Effort, on_target: bool, length: str, seconds: float) -> Run:
    if not effort.is_fixed:
        run.ending = f"converged in {length}" if on_target else f"reached its time limit after {length}"
    run.figures["seconds"] = seconds
    run.finished = meets(run) and not run.figures.get("divergences")
    return run


def run_nuts(guide: Guide, reference: Tensor | None, effort: Effort, seed: int) -> Run:
    model, began, fixed = guide.fitted_model().with_priors(), time.perf_counter(), effort.is_fixed
    warmup = effort.warmup or (FIXED_WARMUP if fixed else OPEN_WARMUP)
    depth = effort.max_tree_depth or (FIXED_DEPTH if fixed else OPEN_DEPTH)
    chains = NUTSChains(model, guide, effort.chains, warmup, depth, effort.n_jobs, seed)
    size = effort.draws or (FIXED_DRAWS if fixed else FIRST_DRAWS)
    draws, statistics = chains.run(size)
    run = judge(model, draws, reference)
    pace = (time.perf_counter() - began) / (
        warmup + size
    )  # in seconds for a draw of each chain, judging included
    while not fixed and not meets(run):
        since = time.perf_counter()
        more = min(max(size // 2, FIRST_DRAWS), int((effort.seconds - (since - began)) / pace))
        if more < FIRST_DRAWS // 4:
            break
        later, later_statistics = chains.run(more)
        size, draws = size + more, _joined(draws, later)
        statistics = {name: np.hstack([statistics[name], later_statistics[name]]) for name in statistics}
        run = judge(model, draws, reference)
        pace = (time.perf_counter() - since) / more
    run.statistics, run.figures["divergences"] = statistics, statistics["diverging"].sum()
    return _finish(run, effort, meets(run), f"{size:,} draws a chain", time.perf_counter() - began)


def run_gibbs(sampler: GibbsSampler, reference: Tensor | None, effort: Effort, seed: int) -> Run:
    rng, model = np.random.default_rng(seed), sampler.model
    thin = KERNEL_THINNING if isinstance(sampler, KernelSampler) else 1
    if effort.is_fixed:
        warmup, size = thin * (effort.warmup or FIXED_WARMUP), effort.draws or FIXED_DRAWS
    else:
        # On a large table the first round is cut to about a third of the time, and so is the warm-up.
        affordable = max(16, int(effort.seconds / 3 / sampler.sweep_seconds(effort.chains)))
        warmup = min(GIBBS_WARMUP * thin, affordable)
        size = min(GIBBS_DRAWS, affordable) // 2 * 2
        thin = max(1, min(thin, affordable // size))
    if isinstance(sampler, KernelSampler):
        # Compiling the kernel is no part of the method's time.
        sampler.anneal(sampler.from_prior(1, rng), sampler.path.levels(1)[:2], rng, lambda done: None)

    began = time.perf_counter()
    states = sampler.warm_up(effort.chains, warmup, rng)
    since = time.perf_counter()
    with task(f"Gibbs, {size * thin:,} sweeps a chain", size) as report:
        draws = sampler.run(states, size, thin, rng, report)
    sampling, run = time.perf_counter() - since, judge(model, draws, reference)
    judging = time.perf_counter() - since - sampling

    # Each round doubles the run, and keeps every second draw of it.
    while not effort.is_fixed and not meets(run, GIBBS_R_HAT, GIBBS_ESS):
        since = time.perf_counter()
        if since - began + sampling + judging > effort.seconds:
            break
        thin *= 2
        with task(f"Gibbs, {size * thin:,} sweeps a chain", size // 2) as report:
            later = sampler.run(states, size // 2, thin, rng, report)
        draws = _joined({name: value[:, 1::2] for name, value in draws.items()}, later)
        sampling, run = sampling + time.perf_counter() - since, judge(model, draws, reference)
    on_target = meets(run, GIBBS_R_HAT, GIBBS_ESS)
    return _finish(run, effort, on_target, f"{size * thin:,} sweeps a chain", time.perf_counter() - began)
