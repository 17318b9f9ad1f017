"""The derived update of a Normal-Gamma or Normal-Wishart factor, which spans a mean's site and a precision's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro import poutine
from scipy.optimize import least_squares
from torch import Tensor

from mixzoo.distributions.families.normal import simplex_corners
from mixzoo.distributions.families.positive import GammaFamily, wishart_spread
from mixzoo.distributions.joint import Joint, Parameters
from mixzoo.distributions.normal import NormalGamma, NormalWishart
from mixzoo.guides.gradients import FreeFactor
from mixzoo.inference.draws import log_density, trace_draws

# A factor that is right agrees with the model at this many draws. Finding the right one takes more.
TEST_DRAWS, DRAWS_PER_PARAMETER, MOST_PARAMETERS = 16, 3, 400
# Relative to the log density.
TOLERANCE = 1e-9

KNOWN_JOINTS = (NormalGamma, NormalWishart)


def joint_points(factor: Joint) -> Parameters:
    """Equally weighted values with the expectations of the factor's sufficient statistics, shape (points, ...).

    Each of the precision's two points has its own points for the mean.
    """
    if isinstance(factor, NormalGamma):
        precision = GammaFamily().points(factor.gamma)
        offsets = (factor.mean_precision * precision).rsqrt()
        return {"precision": precision.repeat(2, 1, 1), "mean": factor.loc + torch.cat([offsets, -offsets])}
    assert isinstance(factor, NormalWishart)
    size = factor.loc.shape[-1]
    root = wishart_spread(factor.df, size).sqrt() * torch.linalg.cholesky(factor.wishart.precision)
    scaled = root * factor.mean_precision.sqrt()[:, None, None]
    offsets = torch.linalg.solve_triangular(scaled.mT, simplex_corners(size).T, upper=True).movedim(-1, 0)
    return {"precision_root": root.repeat(size + 1, 1, 1, 1), "mean": factor.loc + offsets.flatten(0, 1)}


def derive_joint(free: FreeFactor, expected_terms: Callable[[Parameters], Tensor]) -> Any:
    """The factor whose log density equals the expected terms up to a constant, or None if none is found.

    ``expected_terms`` takes draws of the factor's sites, and returns a value for each.
    """

    def misfit(n_draws: int) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        trace = trace_draws(lambda: free.factor.sample_sites(""), n_draws, 0)
        draws: dict[str, Any] = {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}
        target = expected_terms(draws)

        def residuals(vector: np.ndarray) -> np.ndarray:
            factor = free.at(torch.from_numpy(vector))
            scored = trace_draws(poutine.condition(lambda: factor.sample_sites(""), draws), n_draws, 0)
            rest = log_density(scored, n_draws) - target
            return (rest - rest.mean()).nan_to_num(1e10, 1e10, -1e10).numpy()

        return residuals, TOLERANCE * (1 + float(target.abs().max()))

    try:
        residuals, tolerance = misfit(TEST_DRAWS)
        if np.abs(residuals(free.vector)).max() <= tolerance:
            return free.factor
        if len(free.vector) > MOST_PARAMETERS:
            return None
        residuals, tolerance = misfit(TEST_DRAWS + DRAWS_PER_PARAMETER * len(free.vector))
        found = least_squares(residuals, free.vector, method="lm", xtol=1e-14, ftol=1e-14)
    except torch.linalg.LinAlgError:
        return None
    return free.at(torch.from_numpy(found.x)) if np.abs(found.fun).max() <= 100 * tolerance else None
