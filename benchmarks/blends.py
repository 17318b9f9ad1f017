"""How well LPD recovers blends that were simulated from its own model, and how often its intervals hold them.

python -m benchmarks.blends [errors] [intervals] [settings] [sizes] [--tuning]

The sampler's priors, its effort and the default precision prior were chosen on the tables of --tuning, which have
other sizes and seeds.
"""

import sys
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pyro.distributions import Gamma
from scipy.optimize import linear_sum_assignment
from scipy.stats import beta

from mixzoo import LPD, select

DEFAULT_PRIORS = {"precision": Gamma(2.0, 1.0)}
YING_PRIORS = {"precision": Gamma(20.0, 20.0)}


class Design(NamedTuple):
    rows: int
    features: int
    processes: int
    separation: float  # the standard deviation of the processes' means, where a cell's is about 1
    informative: float  # the share of features in which the processes differ
    alpha: Any
    seed: int


def grid(shapes: list[tuple], alphas: tuple[float, ...], first_seed: int) -> list[Design]:
    return [
        Design(*shape, alpha, seed) for seed, (shape, alpha) in enumerate(product(shapes, alphas), first_seed)
    ]


REPORTED = grid(
    [
        (178, 13, 3, 1.5, 1),
        (120, 30, 2, 1, 1),
        (150, 100, 4, 1, 1),
        (200, 200, 5, 1, 1),
        (80, 500, 3, 1, 1),
        (120, 1000, 6, 1.5, 1),
        (150, 300, 3, 1.5, 0.2),
        (100, 1000, 2, 1.5, 0.1),
    ],
    (0.03, 0.1, 0.3, 1, 3),
    0,
)
TUNING = grid(
    [
        (160, 16, 2, 1, 1),
        (200, 14, 3, 2, 1),
        (100, 50, 3, 1, 1),
        (140, 80, 5, 1.5, 1),
        (100, 250, 4, 1, 1),
        (110, 400, 3, 2, 0.15),
        (150, 120, 4, 2, 0.25),
        (90, 800, 6, 1, 1),
        (120, 300, 3, 0.5, 1),
    ],
    (0.04, 0.2, 0.7, 2.5),
    1000,
)


def simulate(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the true blends of twice the design's rows: those to fit, and then as many new ones."""
    rng, shape = np.random.default_rng(design.seed), (design.processes, design.features)
    means, scales = rng.normal(0, design.separation, shape), rng.gamma(20, 1 / 20, shape) ** -0.5
    n_informative = round(design.informative * design.features)
    means[:, n_informative:], scales[:, n_informative:] = 0, 1
    blends = rng.dirichlet(np.broadcast_to(design.alpha, design.processes), 2 * design.rows)
    process = (rng.random((len(blends), design.features, 1)) > blends.cumsum(1)[:, None, :-1]).sum(-1)
    features = np.arange(design.features)
    X = rng.normal(means[process, features], scales[process, features])
    return X.reshape(2, design.rows, -1), blends.reshape(2, design.rows, -1)


def true_order(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(np.abs(truth[:, :, None] - found[:, None]).mean(0))[1]


def blend_error(truth: np.ndarray, found: np.ndarray) -> float:
    """The mean absolute error of a share, once the processes are matched."""
    return float(np.abs(truth - found[:, true_order(truth, found)]).mean())


def errors(design: Design) -> dict[str, float]:
    (X, _), (truth, _) = simulate(design)
    settings: dict[str, dict[str, Any]] = {
        "default": {},
        "told": {"alpha": design.alpha, "priors": DEFAULT_PRIORS},
        "bound": {"alpha": "bound", "priors": DEFAULT_PRIORS},
        "paper's prior": {"priors": YING_PRIORS},
    }
    fits = {name: LPD(design.processes, random_state=0, **own).fit(X) for name, own in settings.items()}
    found = {name: blend_error(truth, fit.membership_) for name, fit in fits.items()}
    return found | {
        "1/K": float(np.abs(truth - 1 / design.processes).mean()),
        "default / told": found["default"] / found["told"],
        "sampled alpha": fits["default"].alpha_.mean(),
        "alpha by bound": fits["bound"].alpha_.mean(),
    }


def intervals(design: Design) -> dict[str, float]:
    (X, new), (truth, new_truth) = simulate(design)
    fit = LPD(design.processes, random_state=0).fit(X)
    order, total = true_order(truth, fit.membership_), fit.alpha_.sum() + design.features
    # The Dirichlet of the expected counts, rounded outwards like the others.
    low, high = beta(total * fit.membership_, total * (1 - fit.membership_)).interval(0.9)
    cases = {
        "fitted rows": (truth, *fit.membership_interval(X)),
        "new rows": (new_truth, *fit.membership_interval(new)),
        "variational": (truth, np.floor(100 * low) / 100, np.ceil(100 * high).clip(1) / 100),
    }
    found = {}
    for name, (true, lower, upper) in cases.items():
        found[name] = np.mean((lower[:, order] <= true) & (true <= upper[:, order]))
        found[f"{name}, width"] = np.mean(upper - lower)
    return found


def settings(design: Design) -> dict[str, float]:
    """The error over that of a fit told alpha, with the other methods and with other kinds of table."""
    (X, _), (truth, _) = simulate(design)
    gaps = np.where(np.random.default_rng(design.seed).random(X.shape) < 0.2, np.nan, X)
    # The three purest rows of each process share a label.
    labels = np.full(len(X), -1)
    labels[np.argsort(-truth, axis=0)[:3]] = np.arange(design.processes)

    def in_batches(model: LPD) -> np.ndarray:
        for batch in np.array_split(X, 4):
            model.partial_fit(batch)
        return model.predict_proba(X)

    def told(way: str) -> LPD:
        priors = None if way in ("ml", "map") else DEFAULT_PRIORS
        return LPD(design.processes, alpha=design.alpha, priors=priors, random_state=0)

    ways: dict[str, Callable[[LPD], np.ndarray]] = {
        "vb": lambda model: model.set_params(method="vb").fit(X).membership_,
        "map": lambda model: model.set_params(method="map").fit(X).membership_,
        "ml": lambda model: model.set_params(method="ml").fit(X).membership_,
        "labels": lambda model: model.fit(X, labels).membership_,
        "gaps": lambda model: model.fit(gaps).membership_,
        "floors": lambda model: model.set_params(censored=-1.0, n_init=1).fit(X.clip(min=-1)).membership_,
        "batches": in_batches,
    }
    return {
        name: blend_error(truth, way(LPD(design.processes, random_state=0)))
        / blend_error(truth, way(told(name)))
        for name, way in ways.items()
    }


def sizes(design: Design) -> dict[str, float]:
    (X, _), _ = simulate(design)
    tried = range(max(design.processes - 2, 1), design.processes + 3)
    found = select(LPD(random_state=0), X, n_components=tried, progress=False)
    by_bound = select(LPD(random_state=0), X, n_components=tried, criterion="bound", progress=False)
    return {
        "selected": found.best,
        "by cells": float(found.criterion == "cells"),
        "right": float(found.best == design.processes),
        "right by bound": float(by_bound.best == design.processes),
    }


def quietly(section: Callable[[Design], dict[str, float]], design: Design) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return section(design)


SECTIONS = {section.__name__: section for section in (errors, intervals, settings, sizes)}

if __name__ == "__main__":
    every = TUNING if "--tuning" in sys.argv else REPORTED
    for name in [name for name in sys.argv[1:] if name != "--tuning"] or SECTIONS:
        designs = [design for design in every if name != "settings" or design.features <= 300]
        found = Parallel(2)(delayed(quietly)(SECTIONS[name], design) for design in designs)
        table = pd.DataFrame(found, pd.MultiIndex.from_tuples(designs, names=Design._fields)).droplevel(
            "seed"
        )
        by_alpha = table.groupby("alpha").mean()
        for part in (table, by_alpha, table.agg(["mean", "min", "max"])):
            print(part.round(3).to_string(), end="\n\n", flush=True)
