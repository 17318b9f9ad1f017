"""Pyro's NUTS on the summed form of any model, in chains that can be continued.

The assignments are summed out, and so are LPD's blends where that is affordable.
"""

import math
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from joblib import delayed, effective_n_jobs
from pyro.infer import MCMC, NUTS
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.guides.base import PyroProgram
from mixzoo.inference.draws import batches, draw_parameters
from mixzoo.inference.unconstrained import LOCATING_DRAWS, CompiledDensity, Unconstrained, warn_if_slow
from mixzoo.models.base import Model
from mixzoo.models.lpd import LPDModel
from mixzoo.models.lpd_blends import IntegratedBlends, can_integrate_blends
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.jobs import in_parallel
from mixzoo.runtime.progress import task
from mixzoo.runtime.threads import serial_libraries

# A shorter warm-up estimates the spreads worse than a guide knows them.
LEAST_TO_ADAPT = 300


class Chain(NamedTuple):
    """Where a chain stands. The sampler sees coordinates in which a vector is ``middle + scale * position``."""

    position: Tensor
    scale: Tensor
    step_size: float = 1.0


class Segment(NamedTuple):
    chain: Chain
    vectors: Tensor  # (draws, size)
    diverging: np.ndarray  # (draws,)
    energy: np.ndarray  # (draws,)
    why_slow: str | None


@dataclass(frozen=True)
class Target:
    """All that a chain needs, in whichever process it runs."""

    model: Model
    middle: Tensor
    max_tree_depth: int
    adapts_mass: bool
    name: str  # under which a process keeps the traced density between segments


class NUTSChains:
    """Chains from scattered points around the guide, so that they explore the mode that it found.

    Call it outside `isolated`, since its chains may run in other threads.
    """

    def __init__(
        self,
        model: Model,
        guide: PyroProgram,
        n_chains: int,
        warmup: int,
        max_tree_depth: int,
        n_jobs: int | None,
        seed: int,
    ) -> None:
        self.full, self.warmup, self.rng = model, warmup, np.random.default_rng(seed)
        self.n_jobs = min(effective_n_jobs(n_jobs), n_chains)
        with isolated(seed):
            draws = draw_parameters(model, guide, LOCATING_DRAWS)
            if can_integrate_blends(model):
                model = IntegratedBlends(cast(LPDModel, model))
                draws = model.restrict(draws)
            self.space = Unconstrained(model)
            middle, spread = self.space.locate(draws)
            # The guide's spreads make the problem well scaled from the first step. A point estimate has none.
            scale = spread.clamp(max=1.0).where(spread > 0, 0.1)
            self.chains = [Chain(2 * torch.randn_like(middle), scale) for _ in range(n_chains)]
        adapts_mass = warmup >= LEAST_TO_ADAPT or not bool(spread.all())
        self.target = Target(model, middle, max_tree_depth, adapts_mass, uuid.uuid4().hex)

    def run(self, n_draws: int) -> tuple[Parameters, dict[str, np.ndarray]]:
        """More draws, after the warm-up if these are the first, and the sampler's statistics.

        Both have shape (chains, n_draws, ...).
        """
        warmup, self.warmup = self.warmup, 0
        seeds = self.rng.integers(2**62, size=len(self.chains)).tolist()
        with _shared_progress(
            f"NUTS, {n_draws} {'' if warmup else 'more '}draws a chain", len(seeds) * (warmup + n_draws)
        ) as counter:
            jobs = (
                delayed(_run_segment)(self.target, chain, warmup, n_draws, seed, counter)
                for chain, seed in zip(self.chains, seeds, strict=True)
            )
            segments = list(in_parallel(jobs, self.n_jobs))
        self.chains = [segment.chain for segment in segments]
        if warmup:
            # Warnings of other processes do not reach this one.
            warn_if_slow(segments[0].why_slow)
        draws = self.space.constrain(torch.cat([segment.vectors for segment in segments]))
        if isinstance(model := self.target.model, IntegratedBlends):
            parts = [model.complete(batch, self.rng) for batch in batches(self.full, draws, len(model.nodes))]
            draws = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        statistics = {
            name: np.stack([getattr(each, name) for each in segments]) for name in ("diverging", "energy")
        }
        return {name: value.unflatten(0, (len(seeds), n_draws)) for name, value in draws.items()}, statistics


@contextmanager
def _shared_progress(description: str, total: int) -> Iterator[Path]:
    """A file to which chains in other processes append a byte for each step."""
    with tempfile.TemporaryDirectory() as folder, task(description, total) as report:
        counter, finished = Path(folder) / "steps", threading.Event()
        counter.touch()

        def watch() -> None:
            while not finished.wait(0.2):
                report(counter.stat().st_size)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield counter
        finally:
            finished.set()
            watcher.join()


# The latest target's traced density, which takes seconds to make.
_traced: dict[str, CompiledDensity] = {}


def _density(target: Target) -> CompiledDensity:
    if target.name not in _traced:
        _traced.clear()
        # Tracing draws from the prior, which must not move the chain's own random stream.
        with isolated(0):
            _traced[target.name] = Unconstrained(target.model).compile(target.middle[None])
    return _traced[target.name]


class _RecordingNUTS(NUTS):
    """Notes each transition's energy, which Pyro does not report."""

    energy = math.nan

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.energy = float(self._kinetic_energy(unscaled) + self._potential_energy_last)
        return momentum, unscaled


def _run_segment(
    target: Target, chain: Chain, warmup: int, n_draws: int, seed: int, counter: Path
) -> Segment:
    energies: list[float] = []
    last: dict[str, Any] = {}

    def after_step(kernel: _RecordingNUTS, *_: object) -> None:
        energies.append(kernel.energy)
        (inverse_mass,) = kernel.inverse_mass_matrix.values()
        last.update(step_size=kernel.step_size, spread=inverse_mass.sqrt())
        # A worker on another machine has no such file, and its steps go uncounted.
        if counter.exists():
            with counter.open("ab") as file:
                file.write(b".")

    with serial_libraries(), isolated(seed):
        density = _density(target)
        kernel = _RecordingNUTS(
            potential_fn=lambda point: _Potential.apply(
                torch.addcmul(target.middle, chain.scale, point["all"]), density
            ),
            step_size=chain.step_size,
            adapt_step_size=warmup > 0,
            adapt_mass_matrix=warmup > 0 and target.adapts_mass,
            max_tree_depth=target.max_tree_depth,
        )
        mcmc = MCMC(
            kernel,
            n_draws,
            warmup,
            initial_params={"all": chain.position.clone()},
            hook_fn=after_step,
            disable_progbar=True,
        )
        mcmc.run()
        positions, diverging = mcmc.get_samples()["all"], np.zeros(n_draws, dtype=bool)
        diverging[mcmc._diagnostics[0]["divergences"]] = True
    # An adapted mass matrix becomes part of the scale, so the next segment starts with the identity.
    following = Chain(positions[-1] / last["spread"], chain.scale * last["spread"], last["step_size"])
    vectors = target.middle + chain.scale * positions
    return Segment(following, vectors, diverging, np.array(energies[-n_draws:]), density.why_slow)


class _Potential(torch.autograd.Function):
    """Minus the log density, for a function that returns the density's gradient with it."""

    @staticmethod
    def forward(context: Any, vector: Tensor, evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
        value, context.gradient = evaluate(vector.detach()[None])
        return -value[0]

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None]:
        return -weight * context.gradient[0], None
