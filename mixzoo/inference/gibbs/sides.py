"""Blocked Gibbs sampling for SeSProC under any conjugate priors. A level is also the power of each cell's side."""

import math
from typing import cast

import torch
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.inference.gibbs.conditionals import Completed
from mixzoo.inference.gibbs.mixture import MixtureSampler
from mixzoo.models.sesproc import SubspaceModel


class SidesSampler(MixtureSampler):
    @property
    def log_constant(self) -> float:
        return super().log_constant + int(self.model.rows.observed.sum()) * math.log(2)

    def _log_sides(self, values: Parameters) -> Tensor:
        """log p(cell, side), and 0 for a missing cell. Shape (sides, chains, rows, components, features)."""
        (group,), rows = self.model.feature_groups, self.model.rows
        sides = cast(SubspaceModel, group.emission).log_sides(
            self.model.emission_parameters(group, values), rows.x
        )
        return torch.stack(sides) * rows.observed[:, None]

    def _tempered(self, values: Parameters, log_joint: Tensor, power: float) -> Tensor:
        cells = (power * self._log_sides(values)).logsumexp(0) * self.model.rows.observed[:, None]
        return power * self.model.log_prior(values) + cells.sum(-1)

    def _completed(self, values: Parameters, choice: Tensor, power: float) -> Completed:
        irrelevant, relevant = (choice[..., None] * self._log_sides(values)).sum(-2)
        return Completed(power * choice, relevant=(power * (relevant - irrelevant)).sigmoid().bernoulli())

    def _log_density(self, values: Parameters, given: Completed) -> Tensor:
        irrelevant, relevant = self._log_sides(values)
        cells = relevant.where(cast(Tensor, given.relevant)[:, :, None] > 0, irrelevant)
        log_joint = (self.model.log_prior(values) + cells.sum(-1)).where(given.weight > 0, 0.0)
        return self.conditionals.log_prior(values) + (given.weight * log_joint).sum((1, 2))
