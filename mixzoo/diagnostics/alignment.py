"""Undoing label switching: every draw's components are matched to one reference."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.guides.base import Guide
from mixzoo.inference.draws import batches, draw_parameters
from mixzoo.models.base import Model, Variable, has_components

MEMBERSHIP_DRAWS = 200


class Aligned(NamedTuple):
    variables: dict[str, Variable]
    membership: Tensor  # (rows, components), averaged over the draws
    judged: list[str]  # the variables by which samplers are judged and methods compared


@torch.no_grad()
def align(model: Model, draws: Parameters, reference: Tensor | None) -> Aligned:
    """Reorder each draw's components so that they share the most rows with ``reference`` (rows, components).

    Without a reference the order stays.
    """
    if not has_components(model):
        variables = model.variables(draws)
        return Aligned(variables, torch.empty(0), model.judged(variables))
    orders, total = [], torch.zeros((), dtype=torch.float64)
    for batch in batches(model, draws):
        membership = model.membership(batch)
        if reference is None:
            order = torch.arange(model.n_components).expand(len(membership), -1)
        else:
            overlaps = (reference.T @ membership).numpy()
            order = torch.tensor(
                np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])
            )
        orders.append(order)
        total = total + membership.take_along_dim(order[:, None], 2).sum(0)
    order = torch.cat(orders)
    variables = {name: _reorder(variable, order) for name, variable in model.variables(draws).items()}
    return Aligned(variables, total / len(order), model.judged(variables))


def guide_membership(guide: Guide, n_draws: int = MEMBERSHIP_DRAWS) -> Tensor:
    """The clustering that everything else is matched to, shape (rows, components)."""
    model = guide.fitted_model()
    return align(model, draw_parameters(model, guide, n_draws), None).membership


def _reorder(variable: Variable, order: Tensor) -> Variable:
    if "component" not in variable.dims:
        return variable
    shape = [len(order), *(-1 if dim == "component" else 1 for dim in variable.dims)]
    return Variable(
        variable.dims,
        variable.draws.take_along_dim(order.reshape(shape), 1 + variable.dims.index("component")),
    )
