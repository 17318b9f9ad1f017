"""Drawing from a guide, many draws at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyro
import torch
from pyro import poutine
from pyro.poutine import Trace
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from mixzoo.guides.base import PyroProgram
from mixzoo.models.base import Model, Parameters

BATCH_CELLS = 2**21


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Use a private random stream and parameter store, and leave the caller's as they were."""
    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope(), pyro.validation_enabled(False):
        torch.default_generator.manual_seed(seed)
        yield


def batch_sizes(model: Model, n_draws: int) -> list[int]:
    """Split draws so that arrays of draws x rows x features x components stay small."""
    size = max(1, BATCH_CELLS // (len(model.rows) * model.rows.n_features * model.n_components))
    return [min(size, n_draws - start) for start in range(0, n_draws, size)]


def batches(model: Model, draws: Parameters) -> Iterator[Parameters]:
    sizes = batch_sizes(model, len(next(iter(draws.values()))))
    for batch in zip(*(values.split(sizes) for values in draws.values()), strict=True):
        yield dict(zip(draws, batch, strict=True))


def trace_draws(program: Callable[[], object], n_draws: int, nesting: int) -> Trace:
    """Run a program once, with ``n_draws`` draws along a plate left of its own."""
    with poutine.trace() as tracer, pyro.plate("draws", n_draws, dim=-1 - nesting):
        program()
    return prune_subsample_sites(tracer.trace)


def log_density(trace: Trace, n_draws: int) -> Tensor:
    """(draws,): the sum of the log probabilities of all sites."""
    trace.compute_log_prob()
    sites = (site for site in trace.nodes.values() if site["type"] == "sample")
    return sum(
        (site["log_prob"].reshape(n_draws, -1).sum(1) for site in sites), torch.zeros((), dtype=torch.float64)
    )


@torch.no_grad()
def log_weights(model: Model, program: PyroProgram, guide: Callable[[], object], n_draws: int) -> Tensor:
    """log p - log q for draws from the guide, where ``program`` is the model or its summed form.

    Their mean is Pyro's ELBO.
    """
    weights = []
    for size in batch_sizes(model, n_draws):
        proposed = trace_draws(guide, size, model.plate_nesting)
        scored = trace_draws(poutine.replay(program, trace=proposed), size, model.plate_nesting)
        weights.append(log_density(scored, size) - log_density(proposed, size))
    return torch.cat(weights)


@torch.no_grad()
def draw_parameters(model: Model, guide: Callable[[], object], n_draws: int) -> Parameters:
    """The model's continuous sites, drawn from a guide."""
    drawn = []
    for size in batch_sizes(model, n_draws):
        proposed = trace_draws(guide, size, model.plate_nesting)
        with poutine.replay(trace=proposed), pyro.plate("draws", size, dim=-1 - model.plate_nesting):
            drawn.append(model.sample_parameters())
    return {name: torch.cat([batch[name] for batch in drawn]) for name in drawn[0]}
