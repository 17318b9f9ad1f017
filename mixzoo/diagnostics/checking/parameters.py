"""Setting a hand update beside the derived one, parameter by parameter.

Each is measured against its own size. A location's size is its factor's standard deviation, so the units of the
data do not matter. If the derived update needs draws of a neighbour, the two must agree within its Monte Carlo
error.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, OneHotCategorical

from mixzoo.derivation.points.quadrature import as_transformed
from mixzoo.diagnostics.checking.findings import FAILED, PASSED, STANDARD_ERRORS, UNVERIFIED, Finding
from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.chains import DiscreteChain, GaussianChain
from mixzoo.distributions.point import Point

CHECK = "derived"
TOLERANCE = 1e-6
# A parameter that is known no better than this, for Monte Carlo error, is not verified by agreeing with it.
ROUGHEST = 0.02

MATRIX_FORMS = ("precision_matrix", "covariance_matrix", "scale_tril")


def parameters_of(factor: Any, matrix_form: str = "covariance_matrix") -> dict[str, Tensor]:
    """A factor's parameters by name, with a matrix in the form that is asked for."""
    if isinstance(factor, Bernoulli | Categorical | OneHotCategorical):
        return {"probs": factor.probs}
    if isinstance(factor, Point):
        return {"value": factor.v}
    if isinstance(factor, DiscreteChain):
        return {"probs": factor.probs, "pair_probs": factor.pair_probs}
    if isinstance(factor, GaussianChain):
        return {name: getattr(factor, name) for name in ("loc", "covariance_matrix", "cross_covariance")}
    parameters = arguments(factor)
    if "scale_tril" in parameters and hasattr(factor, matrix_form):
        del parameters["scale_tril"]
        parameters[matrix_form] = getattr(factor, matrix_form)
    return parameters


def size_of(name: str, value: Tensor, factor: Any, tolerance: float = TOLERANCE) -> Tensor:
    """What a difference in the parameter is relative to, where the parameter itself may be near 0."""
    if name in ("probs", "pair_probs"):
        return torch.ones_like(value)
    if isinstance(factor, GaussianChain) and name != "loc":
        own = factor.stddev.reshape(factor.noise_tril.shape[:-1])
        rows, columns = (own[1:], own[:-1]) if name == "cross_covariance" else (own, own)
        return (rows[..., None] * columns[..., None, :]).reshape(value.shape)
    if name in (*MATRIX_FORMS, "covariance"):
        diagonal = value.diagonal(0, -2, -1)
        return (
            diagonal[..., None]
            if name == "scale_tril"
            else (diagonal[..., None] * diagonal[..., None, :]).sqrt()
        )
    if name == "loc":
        # A joint factor has no variance to give, and belongs to standardised data.
        has_variance = type(factor).variance is not torch.distributions.Distribution.variance
        spread = as_transformed(factor)[0].variance.sqrt() if has_variance else 1.0
        # A location's own size counts only for its rounding: 12 digits, or 6 under float32's wider tolerance.
        return spread + (1e-12 if tolerance <= TOLERANCE else 2e-6) / tolerance * value.abs()
    return value.abs()


def distance(first: Any, second: Any) -> float:
    """The largest difference between two factors' parameters, each relative to its size."""
    others = parameters_of(second)
    return max(
        float(
            ((value - others[name]).abs() / (size_of(name, value, first) + 1e-300))
            .nan_to_num(torch.inf)
            .max()
        )
        for name, value in parameters_of(first).items()
    )


def set_beside(
    site: str,
    by_hand: Any,
    derived: Sequence[Any],
    tolerance: float = TOLERANCE,
    matrix_form: str = "covariance_matrix",
    counted: Tensor | None = None,
) -> list[Finding]:
    """A finding for each parameter that differs, or one that says that none does.

    ``derived`` is the exact factor, or several estimates of it from different draws. ``counted`` marks the entries of
    a discrete site that are not masked.
    """
    estimates = [parameters_of(each, matrix_form) for each in derived]
    findings, largest, roughest = [], 0.0, 0.0
    for name, given in parameters_of(by_hand, matrix_form).items():
        if not given.numel():
            continue
        replicates = torch.stack([each[name] for each in estimates])
        right = replicates.mean(0)
        error = replicates.std(0) / len(derived) ** 0.5 if len(derived) > 1 else torch.zeros_like(right)
        # The error is itself estimated from few replicates, so it gets more room than usual.
        noise, size = 2 * STANDARD_ERRORS * error, size_of(name, right, derived[0], tolerance) + 1e-300
        difference = (given - right).abs().nan_to_num(torch.inf)
        if counted is not None:
            difference = difference.where(
                counted.reshape(counted.shape + (1,) * (given.dim() - counted.dim())), 0.0
            )
        excess = difference / (tolerance * size + noise)
        largest, roughest = (
            max(largest, float((difference / size).max())),
            max(roughest, float((noise / size).max())),
        )
        if n_wrong := int((excess > 1).sum()):
            at = tuple(map(int, np.unravel_index(int(excess.argmax()), excess.shape)))
            detail = f"`{site}.{name}{list(at) or ''}` is " + _contrast(
                given.expand_as(right)[at], right[at], error[at] if noise[at] > tolerance * size[at] else 0.0
            )
            if at:
                detail += f" ({n_wrong} of {excess.numel()} entries differ)"
            findings.append(Finding(CHECK, site, FAILED, detail))
    if findings:
        return findings
    if roughest <= tolerance:
        return [Finding(CHECK, site, PASSED, f"equals the derived update to {largest:.0e}")]
    detail = (
        f"equals the derived update within Monte Carlo error, which is {roughest:.1g} of a parameter's size"
    )
    return [Finding(CHECK, site, PASSED if roughest <= ROUGHEST else UNVERIFIED, detail)]


def _contrast(given: Tensor, right: Tensor, error: Tensor | float) -> str:
    for digits in (4, 7, 10, 13):
        first, second = (float(f"{float(value):.{digits}g}") for value in (given, right))
        if abs(first - second) > 20 * abs(second) * 10.0**-digits:
            break
    return f"{first} and should be {second}" + (f" +- {float(error):.2g}" if error else "")
