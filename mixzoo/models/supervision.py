"""How labels bear on the choice of each row's component."""

from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.distributions.doubles import tensor
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.distributions.simplex import SparseDirichlet
from mixzoo.models.parts import Part

# The log of 0, but finite, so that it can be multiplied by a count of 0.
IMPOSSIBLE = -1e30


@dataclass
class SupervisionModel(Part):
    """No supervision, and the base of the rest.

    Rows of which the same is known, such as those of one class, form a *label group*. Group 0 holds the rows
    of which nothing is known.
    """

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {}

    @property
    def n_label_groups(self) -> int:
        return 1

    def label_groups(self, rows: Rows) -> Tensor:
        """Each row's label group, shape (rows,)."""
        return torch.zeros(len(rows), dtype=torch.int64)

    def follows_weights(self, rows: Rows) -> Tensor:
        """Whether the row chooses its component by the mixture's weights, shape (rows,)."""
        return torch.ones(len(rows), dtype=torch.bool)

    @property
    def n_fixed_components(self) -> int:
        """How many of the first components the labels hold in place."""
        return 0

    def natural_parameters(self, parameters: Parameters) -> Parameters:
        """The functions of the parameters in which `log_prior_by_group` is linear."""
        return {name: value.log() for name, value in parameters.items()}

    def log_prior_by_group(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        """log p(component, label), shape (..., label groups, components).

        ``log_weights`` has shape (..., 1, components).
        """
        return log_weights

    def log_prior_by_row(self, log_weights: Tensor, parameters: Parameters, rows: Rows) -> Tensor:
        """log p(component, label), shape (..., rows, components)."""
        # With draws in front, parameters carry a dimension for the rows' plate, which the groups take over.
        if log_weights.dim() == 1:
            log_weights = log_weights[None]
        else:
            parameters = {name: value.squeeze(log_weights.dim() - 2) for name, value in parameters.items()}
        by_group = self.log_prior_by_group(log_weights, self.natural_parameters(parameters))
        return by_group.index_select(-2, self.label_groups(rows))

    def component_logits(self, log_weights: Tensor, parameters: Parameters, rows: Rows) -> Tensor:
        """The log prior of each row's component, before `observe_labels`, shape (..., rows or 1, components)."""
        return self.log_prior_by_row(log_weights, parameters, rows)

    def observe_labels(self, choice: Tensor, parameters: Parameters, rows: Rows) -> None:
        """Observe what the components emit of the labels. ``choice`` is each row's component, one-hot."""

    def observe_links(self, component: Tensor) -> None:
        """Score the links between pairs of rows, outside the plate of rows."""

    def log_constant(self, n_components: int) -> float:
        """Minus the log normaliser of the assignments' prior."""
        return 0.0

    @property
    def coupled(self) -> str | None:
        """Why the assignments cannot be summed out, or None if they can."""
        return None


@dataclass
class ClassesModel(SupervisionModel):
    """Each class is a label group."""

    n_classes: int

    @property
    def n_label_groups(self) -> int:
        return self.n_classes + 1

    def label_groups(self, rows: Rows) -> Tensor:
        return torch.tensor(rows.labels) + 1


@dataclass
class FixedClassesModel(ClassesModel):
    """A row labelled as class i belongs to component i."""

    @property
    def n_fixed_components(self) -> int:
        return self.n_classes

    def log_prior_by_group(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        group, component = torch.arange(self.n_classes + 1)[:, None], torch.arange(log_weights.shape[-1])
        return torch.where((group == 0) | (group - 1 == component), log_weights, IMPOSSIBLE)


@dataclass
class LabelModel(ClassesModel):
    """Each component also emits whether its row is labelled, and as what (Miller and Browning 2003)."""

    purity: float = 0.01  # a small concentration, so that a component keeps to one class

    def priors(self, shape: tuple[int, int]) -> Factors:
        return {
            "labelling": SparseDirichlet(tensor(1.0).expand(shape[0], 2), validate_args=False),
            "classes": SparseDirichlet(
                tensor(self.purity).expand(shape[0], self.n_classes), validate_args=False
            ),
        }

    def log_prior_by_group(self, log_weights: Tensor, natural: Parameters) -> Tensor:
        unlabelled, labelled = natural["labelling"].split(1, -1)
        return log_weights + torch.cat([unlabelled, labelled + natural["classes"]], -1).mT

    def component_logits(self, log_weights: Tensor, parameters: Parameters, rows: Rows) -> Tensor:
        return log_weights

    def observe_labels(self, choice: Tensor, parameters: Parameters, rows: Rows) -> None:
        labels = torch.tensor(rows.labels)
        labelling = (choice[..., None] * parameters["labelling"].log()).sum(-2)
        classes = (choice[..., None] * parameters["classes"].log()).sum(-2)
        pyro.sample("labelled", dist.Categorical(logits=labelling), obs=(labels >= 0).long())
        pyro.sample("label", dist.Categorical(logits=classes).mask(labels >= 0), obs=labels.clamp(min=0))
