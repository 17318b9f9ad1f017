"""The variational side of supervision.

Throughout, ``counts`` is the responsibilities summed over each label group, shape (label groups, components).
"""

from typing import ClassVar

import torch
from pyro.distributions import Dirichlet
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.data.rows import Rows
from mixzoo.distributions.expectations import expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.guides.links import LinkTerms
from mixzoo.guides.parts import Derivation
from mixzoo.models.supervision import FixedClassesModel, LabelModel, SupervisionModel


class Supervision(SupervisionModel, Derivation):
    """No supervision, and the base of the rest."""

    saved_as = "no_supervision"
    saved_fields: ClassVar[tuple[str, ...] | None] = ()

    # Why the objective belongs to no fixed model, if it does not.
    not_a_model: str | None = None

    def expected_log_prior(self, q: Factors, log_weights: Tensor) -> Tensor:
        """E[log p(component, label)], shape (label groups, components)."""
        return self.log_prior_by_group(log_weights[None], {name: expected_log(q[name]) for name in q})

    def count_for_weights(self, counts: Tensor) -> Tensor:
        """The rows that chose each component by the mixture's weights, shape (components,)."""
        return counts.sum(0)

    def restrict(self, rows: Rows, responsibilities: Tensor) -> Tensor:
        """The responsibilities without what the labels rule out, shape (rows, components)."""
        return responsibilities

    def link_terms(self) -> LinkTerms:
        """A fresh record of what links between rows add to their logits."""
        return LinkTerms()


class FixedClasses(FixedClassesModel, Supervision):
    saved_as = "fixed_classes"
    saved_fields = ("n_classes",)

    def restrict(self, rows: Rows, responsibilities: Tensor) -> Tensor:
        labels = torch.tensor(rows.labels)
        return responsibilities.where(
            labels[:, None] < 0, one_hot(labels.clamp(min=0), responsibilities.shape[1])
        )


class LabelFeature(LabelModel, Supervision):
    saved_as = "label_feature"
    saved_fields = ("n_classes", "purity")
    separable = True

    def update(self, prior: Factors, q: Factors, counts: Tensor) -> Factors:
        labelling = torch.stack([counts[0], counts[1:].sum(0)], -1)
        return {
            "labelling": Dirichlet(prior["labelling"].concentration + labelling, validate_args=False),
            "classes": Dirichlet(prior["classes"].concentration + counts[1:].T, validate_args=False),
        }
