"""A table simulated from a model, with the parameters that made it. They are an exact posterior draw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.labels import UNLABELLED
from mixzoo.data.rows import Rows
from mixzoo.distributions.joint import Parameters
from mixzoo.guides.base import Guide
from mixzoo.guides.lpd import LPDGuide, VariationalLPD
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.supervision import FixedClasses, LabelFeature, Supervision
from mixzoo.inference.draws import prior_draws
from mixzoo.inference.mixture import family_of
from mixzoo.models.hmrf import FieldModel
from mixzoo.models.mixture import MixtureModel, without_floor

# Draws of truncated stick-breaking weights before giving up on one that leaves no row beyond the truncation.
MOST_TRIES = 100_000


class Simulated(NamedTuple):
    guide: Guide  # of the same kind, for the simulated table
    parameters: Parameters  # one draw


def simulate_table(guide: Guide) -> Simulated:
    """The table has the model's size, units and gaps. A mixture's labels are simulated too."""
    if isinstance(guide, LPDGuide):
        model = guide.fitted_model().with_priors()
        parameters = prior_draws(model, 1)
        rows = _with_cells(model.rows, model.simulate(parameters)[0])
        return Simulated(VariationalLPD(replace(model, rows=rows), learn_concentration=False), parameters)
    if not isinstance(guide, MixtureGuide):
        raise ValueError("Only LPD and composed mixtures can be simulated.")
    return _simulate_mixture(guide)


def _with_cells(rows: Rows, values: Tensor) -> Rows:
    return replace(rows, values=np.where(rows.observed.numpy(), values.numpy(), np.nan))


def _simulate_mixture(guide: MixtureGuide) -> Simulated:
    # The noise floor is a penalty and a random field cannot be drawn from directly, so both are left out.
    family, rows = (
        replace(family_of(guide), feature_groups=without_floor(guide.feature_groups)),
        guide.model.rows,
    )
    if isinstance(family.supervision, FieldModel):
        family = replace(family, supervision=Supervision())
    model = family.guide(rows).model
    parameters = _draw_within_truncation(model)
    component = dist.Categorical(logits=model.log_weights(parameters)[0, 0]).sample((len(rows),))

    labels = np.full(len(rows), UNLABELLED)
    if isinstance(family.supervision, FixedClasses):
        labels = np.where(rows.labels >= 0, component.numpy(), UNLABELLED)
        family = replace(family, supervision=FixedClasses(family.size))
    elif isinstance(family.supervision, LabelFeature):
        labelled, label = (
            dist.Categorical(parameters[name][0, 0, component]).sample() for name in ("labelling", "classes")
        )
        labels = np.where(labelled.numpy(), label.numpy(), UNLABELLED)
    values = model.emit(parameters, one_hot(component, family.size).double()[None])[0]
    rows = replace(_with_cells(rows, values), labels=labels, n_classes=family.supervision.n_label_groups - 1)
    return Simulated(family.guide(rows, factors=guide.factors), parameters)


def _draw_within_truncation(model: MixtureModel, batch: int = 500) -> Parameters:
    """A prior draw, given that every row falls in one of the model's components."""
    for _ in range(MOST_TRIES // batch):
        with pyro.plate("draws", batch, dim=-2):
            weights = model.sample_part(model.weights, model.weight_priors, "")
        log_chance = len(model.rows) * model.log_weights(weights)[:, 0].logsumexp(-1)
        if len(accepted := (torch.rand_like(log_chance).log() < log_chance).nonzero()):
            return prior_draws(model, 1) | {name: value[accepted[0]] for name, value in weights.items()}
    raise ValueError(
        f"The prior of the weights hardly ever keeps {len(model.rows)} rows within {model.n_components} components. "
        "Use weights='dirichlet'."
    )
