"""A method's draws as an ArviZ object."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mixzoo.diagnostics import posteriors
from mixzoo.diagnostics.comparing.run import Run
from mixzoo.distributions.joint import Parameters
from mixzoo.inference.draws import batches
from mixzoo.models.base import Variable
from mixzoo.models.mixture import MixtureModel
from mixzoo.models.recorded.model import RecordedModel

# Replicates of a large table are thinned to about this many cells.
PREDICTIVE_CELLS = 5_000_000

# Up to this many features, each is also a variable of its own. That is the shape that ArviZ's LOO-PIT takes.
MOST_SEPARATE_FEATURES = 50


@torch.no_grad()
def to_arviz(run: Run, coordinates: dict[str, Any], has_density: bool = True) -> Any:
    """Without ``has_density`` there is no ``log_likelihood`` group. Call it inside `isolated`."""
    model, rows = run.model, run.model.rows

    def by_chain(draws: Tensor) -> np.ndarray:
        return draws.unflatten(0, (run.n_chains, -1)).numpy()

    def over(function: Callable[[Parameters], Tensor], draws: Parameters) -> np.ndarray:
        return by_chain(torch.cat([function(batch) for batch in batches(model, draws)]))

    n_draws = len(next(iter(run.draws.values())))
    stride = -(-n_draws * len(rows) * rows.n_features // PREDICTIVE_CELLS)
    thinned = {
        name: draws.unflatten(0, (run.n_chains, -1))[:, ::stride].flatten(0, 1)
        for name, draws in run.draws.items()
    }
    groups = {
        "posterior": {name: by_chain(variable.draws) for name, variable in run.aligned.variables.items()},
        "posterior_predictive": {"x": over(model.simulate, thinned)},
        "observed_data": {"x": rows.dense},
    }
    dims = {name: variable.dims for name, variable in run.aligned.variables.items()} | {
        "x": ("row", "feature")
    }
    if has_density:
        density = model.log_density if isinstance(model, MixtureModel) else model.log_likelihood
        groups["log_likelihood"] = {"x": over(density, run.draws)}
    if has_density and rows.n_features <= MOST_SEPARATE_FEATURES:
        for column, name in enumerate(column_variables(coordinates["feature"])):
            dims[name] = ("row",)
            for group in ("posterior_predictive", "observed_data"):
                groups[group][name] = groups[group]["x"][..., column]
    if run.statistics:
        groups["sample_stats"] = run.statistics
    posterior = posteriors.build(groups, dims, coordinates)
    posteriors.number_draws(posterior, "posterior_predictive", np.arange(0, n_draws // run.n_chains, stride))
    return posterior


def column_variables(features: Sequence[str]) -> list[str]:
    """The variables' names: "x[feature]", without the slashes that NetCDF refuses."""
    return [f"x[{name.replace('/', '_')}]" for name in features]


@torch.no_grad()
def recorded_to_arviz(run: Run) -> Any:
    """The same for a recorded model, with a variable for each site. Call it inside `isolated`."""
    model = cast(RecordedModel, run.model)
    parts = [model.pointwise(batch) for batch in batches(model, run.draws)]
    pointwise = {
        name: Variable(first.dims, torch.cat([part[name].draws for part in parts]))
        for name, first in parts[0].items()
    }
    groups: dict[str, Any] = {}
    dims: dict[str, tuple[str, ...]] = {}
    for group, variables in {"posterior": run.aligned.variables, "log_likelihood": pointwise}.items():
        groups[group] = {
            name: each.draws.unflatten(0, (run.n_chains, -1)).numpy() for name, each in variables.items()
        }
        dims |= {name: each.dims for name, each in variables.items()}
    groups["sample_stats"] = run.statistics
    return posteriors.build({group: arrays for group, arrays in groups.items() if arrays}, dims, {})
