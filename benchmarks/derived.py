"""How much sooner derived updates get within 1 nat of their final bound than Pyro's SVI, on six textbook models.

Both start from the same factors, and optimise the same family. SVI runs the user's function with any discrete site
enumerated, and gets the best of several schedules. Its bound is computed exactly every few steps, off the clock.

python -m benchmarks.derived [MODEL ...]
"""

import sys
import time
from statistics import median
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.textbook import EXAMPLES, Example
from benchmarks.timing import timed
from mixzoo import MeanField
from mixzoo.data.statistics import Statistics
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.ascent import Fit, ascend
from mixzoo.inference.derived.svi import FreeDerivedGuide
from mixzoo.inference.svi import Schedule, same_family, take_step
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.threads import serial_libraries

SCHEDULES = [Schedule(steps, rate, rate / 50) for steps in (100, 400, 2000) for rate in (1.0, 0.3, 0.1, 0.03)]
LOOK_EVERY = 5
# SVI is noisy, so each schedule counts with the median of this many seeds.
SEEDS = 3


class Attempt(NamedTuple):
    reached: float  # the seconds to the goal; infinite if SVI did not get there
    spent: float
    best: float


def attempt(start: DerivedGuide, schedule: Schedule, goal: float, limit: float, seed: int) -> Attempt:
    """Run SVI until it reaches the goal, the limit in seconds, or its last step."""
    with isolated(seed):
        free, spent, best = FreeDerivedGuide(start), 0.0, -np.inf
        svi = same_family(free, schedule)
        for _ in range(schedule.steps // LOOK_EVERY):
            since = time.perf_counter()
            try:
                for _ in range(LOOK_EVERY):
                    take_step(svi, "SVI")
            except (FloatingPointError, torch.linalg.LinAlgError):
                break
            spent += time.perf_counter() - since
            best = max(best, free.bound())
            if best >= goal or spent > limit:
                break
    return Attempt(spent if best >= goal else np.inf, spent, best)


def race(example: Example) -> str:
    result = MeanField(example.model, random_state=0).fit().result()
    goal, start = result.elbo - 1, result.guide.with_factors(result.start)
    n_iterations = int(np.argmax(np.array(result.history) >= goal)) + 1

    def closed_form() -> None:
        with isolated(0):
            ascend(Fit(start.copy(), Statistics()), n_iterations, 0)

    attempt(start, Schedule(LOOK_EVERY), goal, np.inf, 0)
    own, setting_up, attempts, theirs = [], [], [], np.inf
    for schedule in SCHEDULES:
        # By turns with SVI, so that a slow spell of the machine falls on both.
        own.append(timed(closed_form, 3).seconds)
        setting_up.append(timed(lambda: MeanField(example.model, random_state=0), 3).seconds)
        attempts += [attempt(start, schedule, goal, theirs, seed) for seed in range(SEEDS)]
        theirs = min(theirs, median(each.reached for each in attempts[-SEEDS:]))
    whole = timed(lambda: MeanField(example.model, random_state=0).fit(), 3).seconds
    ours, once, outcome, sign = median(own), median(setting_up), f"{theirs:.2f}", ""
    if theirs == np.inf:
        closest = max(attempts, key=lambda each: each.best)
        theirs, sign = closest.spent, "over "
        outcome = f"{result.elbo - closest.best:.1f} nats short after {theirs:.0f}"
    ratios = f"{sign}{theirs / ours:.0f} | {sign}{theirs / (ours + once):.0f}"
    return f"{n_iterations} | {ours:.4f} | {once:.3f} | {outcome} | {ratios} | {whole:.2f}"


if __name__ == "__main__":
    # Then SVI runs as plain Pyro, without the cost of converting the model to float64.
    torch.set_default_dtype(torch.float64)
    print(
        "| Model | Iterations | Ascent, s | Set-up, s | SVI, s | Ratio | With the set-up | A whole fit, s |"
    )
    print("| --- " * 8 + "|")
    with serial_libraries():
        for name in sys.argv[1:] or EXAMPLES:
            print(f"| {name} | {race(EXAMPLES[name]())} |", flush=True)
