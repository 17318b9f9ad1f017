"""Setting a recording beside unmodified Pyro: a plain trace, with validation on and in the model's own precision.

Observations whose shape would count each of them several times are refused too. A dimension that merely lacks its
plate changes no density, and is accepted. Of the terms that one line of a loop makes, 50 are compared.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites
from pyro.util import check_site_shape
from torch import Tensor

from mixzoo.distributions.arguments import without_validation
from mixzoo.distributions.doubles import as_double, map_tensors
from mixzoo.distributions.joint import Parameters
from mixzoo.models.recorded.sites import Site, unwrap
from mixzoo.models.recorded.tape import UnsupportedModelError
from mixzoo.models.recorded.values import draw_quietly

# The plain run may be in float32. Its parameters are then off by about this share, and the effect is tried this often.
ROUNDING, ROUNDING_TRIALS = 2e-6, 4
TOLERANCE = 1e-4
# torch rounds a probability up to the epsilon of its type, and the recording does not.
LEAST_PLAIN_LOG_PROBABILITY = math.log(torch.finfo(torch.float32).eps) + 1


class MixedPrecisionError(Exception):
    """Pyro cannot run the model as it stands, since it multiplies float32 by float64. The message is torch's."""


class PlainRun(NamedTuple):
    nodes: dict[str, Any]  # of the trace, with their log probabilities
    distributions: dict[str, Any]  # each site's, in float64


class _AtValues(Messenger):
    def __init__(self, values: Parameters, in_own_precision: bool) -> None:
        super().__init__()
        self.values, self.in_own_precision = values, in_own_precision

    def _pyro_sample(self, node: Any) -> None:
        if (value := self.values.get(node["name"])) is not None:
            if self.in_own_precision and value.is_floating_point():
                own = node["value"] if node["is_observed"] else draw_quietly(node["fn"])
                value = value.to(own.dtype)
            node["value"] = value


def run_plainly(function: Callable[[], object], values: Parameters) -> PlainRun:
    """Trace the function at these values: in the precision in which it draws them, or else in float64.

    Raises
    ------
    UnsupportedModelError
        With Pyro's reason, if Pyro refuses the model.
    MixedPrecisionError
    """
    errors: list[Exception] = []
    for in_own_precision in (True, False):
        try:
            with poutine.block(), pyro.validation_enabled(True), warnings.catch_warnings(action="ignore"):
                with poutine.trace() as tracer, _AtValues(values, in_own_precision):
                    function()
                trace: Any = prune_subsample_sites(tracer.trace)
                nodes = {name: node for name, node in trace.nodes.items() if node["type"] == "sample"}
                distributions = {name: as_double(node["fn"]) for name, node in nodes.items()}
                trace.compute_log_prob()
        except (ValueError, RuntimeError, AssertionError) as error:
            errors.append(error)
            continue
        for node in nodes.values():
            check_shape(node)
        return PlainRun(nodes, distributions)
    for failure in errors:
        if not any(word in str(failure) for word in ("dtype", "scalar type")):
            raise _refusal(failure) from None
    raise MixedPrecisionError(str(errors[0]).splitlines()[0])


def _refusal(error: Exception) -> UnsupportedModelError:
    return UnsupportedModelError(f"Pyro refuses the model: {str(error).partition('Trace Shapes')[0].strip()}")


def check_shape(node: dict[str, Any]) -> None:
    """Pyro's ELBOs also refuse a dimension that merely lacks its plate. That changes no density, so it is let pass."""
    if not node["is_observed"]:
        return
    value = node["value"]
    if value.shape[: value.dim() - node["fn"].event_dim].numel() < node["log_prob"].numel():
        try:
            check_site_shape(node, math.inf)  # type: ignore[arg-type]
        except ValueError as error:
            raise UnsupportedModelError(
                f"The values observed at {node['name']!r}, of shape {tuple(value.shape)}, would each be counted "
                f"several times. {_refusal(error)}"
            ) from None


def check_term(run: PlainRun, name: str, entries: Tensor, sites: Mapping[str, Site]) -> None:
    """Raise an error unless a term's recorded entries are Pyro's log probabilities, to float32's rounding."""
    node, site = run.nodes[name], sites.get(name)
    distribution, value = without_validation(run.distributions[name]), as_double(node["value"])
    mask = None if site is not None and site.is_discrete else node["mask"]

    def log_prob(change: Callable[[Tensor], Tensor]) -> Tensor:
        return scale_and_mask(map_tensors(change, distribution).log_prob(change(value)), node["scale"], mask)

    def by_event(values: Tensor) -> Tensor:
        return values.reshape(*entries.shape[: entries.dim() - unwrap(distribution).extra_dim], -1)

    plain, recorded = log_prob(lambda each: each), by_event(entries).sum(-1)
    if plain.shape == recorded.shape and plain.allclose(recorded, TOLERANCE, TOLERANCE):
        return
    rounding = torch.stack([log_prob(_rounded) - plain for _ in range(ROUNDING_TRIALS)]).abs().amax(0)
    agrees = (recorded - plain).abs() <= TOLERANCE * (1 + plain.abs()) + 2 * rounding.nan_to_num(0.0)
    agrees |= ~recorded.isfinite() & ~plain.isfinite()
    if unwrap(distribution).distribution.support.is_discrete:
        agrees |= recorded <= plain.clamp(max=LEAST_PLAIN_LOG_PROBABILITY)
    if "probs" in vars(unwrap(distribution).distribution):
        # A probability near 1 has few digits left for its complement.
        agrees |= (recorded.exp() - plain.exp()).abs() <= ROUNDING
    if site is not None and site.mask is not None:
        agrees |= ~by_event(site.mask_of(entries.dim()).expand(entries.shape)).all(-1)
    if not agrees.all():
        ours, theirs = (float(each.expand(agrees.shape)[~agrees][0]) for each in (recorded, plain))
        raise UnsupportedModelError(
            f"Pyro gives {name!r} a log probability of {theirs:.6g}, and the same code in float64 gives {ours:.6g}. "
            "The model depends on the precision of its tensors, or shares their memory with NumPy. Use float64 "
            "tensors throughout."
        )


def _rounded(value: Tensor) -> Tensor:
    return value * (1 + ROUNDING * torch.randn_like(value)) if value.is_floating_point() else value
