"""Latent process decomposition with each unlabelled row's blend integrated out, for NUTS.

A row's likelihood is a polynomial in its blend, of degree at most the number of features G. So under stick
breaking a Gauss-Jacobi rule with (G + 1) / 2 nodes for each stick integrates it exactly. NUTS is then spared a
mode for every way in which a borderline row can fall.
"""

from typing import ClassVar

import numpy as np
import pyro
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.simplex import SparseDirichlet, draw_dirichlet
from mixzoo.models.base import Model
from mixzoo.models.lpd import LPDModel

# In entries of rows x features x nodes, which a gradient has to go through.
MOST_WORK = 1_500_000


def can_integrate_blends(model: Model) -> bool:
    if type(model) is not LPDModel or model.n_components == 1 or "proportions" in model.prior_models:
        return False
    n_alone, n_features = int((model.rows.labels < 0).sum()), model.rows.n_features
    return 0 < n_alone * n_features * (n_features // 2 + 1) ** (model.n_components - 1) <= MOST_WORK


def beta_rule(a: float, b: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Jacobi nodes and weights of Beta(a, b), by Golub and Welsch (1969).

    SciPy's weights hold a factor of 2^(a + b), which overflows for the concentrations that a fit can learn.
    """
    n = np.arange(1, size)
    total = 2 * n + a + b - 2
    # The recurrence of the orthogonal polynomials, in terms that alternate between `odd` and `even`.
    odd = np.r_[a / (a + b), (n + a) * (n + a + b - 1) / ((total + 1) * (total + 2))]
    even = np.r_[0.0, n * (n + b - 1) / (total * (total + 1))]
    nodes, vectors = eigh_tridiagonal(odd + even, np.sqrt(odd[:-1] * even[1:]))
    return nodes, vectors[0] ** 2


def dirichlet_rule(alpha: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (nodes, processes) and weights (nodes,) that integrate polynomials of this degree under a Dirichlet."""
    nodes, weights = np.ones((1, 1)), np.ones(1)
    for stick in range(len(alpha) - 1):
        roots, own = beta_rule(alpha[stick], alpha[stick + 1 :].sum(), degree // 2 + 1)
        # The last column is what the sticks so far have left, and this stick splits it.
        share = np.tile(roots, len(nodes))[:, None]
        nodes = nodes.repeat(len(roots), 0)
        nodes = np.hstack([nodes[:, :-1], nodes[:, -1:] * share, nodes[:, -1:] * (1 - share)])
        weights = np.outer(weights, own).ravel()
    return nodes, weights


class IntegratedBlends(Model):
    """The marginal of an `LPDModel` over its Gaussians and its classes' blends."""

    plate_nesting: ClassVar[int] = 2

    def __init__(self, full: LPDModel) -> None:
        self.full, self.rows = full, full.rows
        nodes, weights = dirichlet_rule(full.concentration.numpy(), full.rows.n_features)
        self.nodes, self.node_weights = torch.from_numpy(nodes), torch.from_numpy(weights)
        self.alone = torch.from_numpy(np.flatnonzero(full.rows.labels < 0))
        self.labelled = torch.from_numpy(np.flatnonzero(full.rows.labels >= 0))

    def sample_parameters(self) -> Parameters:
        parameters = self.full.sample_gaussians()
        if self.rows.n_classes:
            with pyro.plate("classes", self.rows.n_classes, dim=-2):
                parameters["proportions"] = pyro.sample(
                    "proportions", SparseDirichlet(self.full.concentration)
                )
        return parameters

    def __call__(self) -> None:
        parameters = self.sample_parameters()
        densities, peak = self._densities(parameters)
        total = peak.sum((-1, -2)) + self.rows.log_jacobian.sum()
        total = total + self._log_nodes(densities[..., self.alone, :, :]).logsumexp(-1).sum(-1)
        if self.rows.n_classes:
            blends = parameters["proportions"][..., self.full.block[self.labelled], :, :]
            total = total + (densities[..., self.labelled, :, :] * blends).sum(-1).log().sum((-1, -2))
        pyro.factor("x", total[..., None, None])

    def _densities(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Each cell's density under each process over its largest, shape (..., rows, features, processes).

        Also the log of that largest one. A missing cell has density 1 under all.
        """
        mean, precision = parameters["mean"], parameters["precision"]
        log_density = self.full.log_cell_density(
            mean, precision, self.rows.x[..., None], self.rows.censored[..., None]
        )
        log_density = log_density * self.rows.observed[..., None]
        peak = log_density.detach().amax(-1)
        return (log_density - peak[..., None]).exp(), peak

    def _log_nodes(self, densities: Tensor) -> Tensor:
        """The log of each node's weight times the row's likelihood there, shape (..., rows, nodes)."""
        return (densities @ self.nodes.T).log().sum(-2) + self.node_weights.log()

    def restrict(self, draws: Parameters) -> Parameters:
        """Draws of the full model, without the blends that are integrated out."""
        kept = {name: value for name, value in draws.items() if name != "proportions"}
        return kept | (
            {"proportions": draws["proportions"][:, : self.rows.n_classes]} if self.rows.n_classes else {}
        )

    def complete(self, draws: Parameters, rng: np.random.Generator) -> Parameters:
        """Draws of the full model, with those blends drawn from their exact conditional.

        The rule is exact for each assignment of a row's cells too. So a node is drawn, then the cells' processes
        given that node, and then the blend given those.
        """
        densities = self._densities(draws)[0][:, self.alone]
        log_nodes = self._log_nodes(densities).numpy()
        node = self.nodes[(log_nodes + rng.gumbel(size=log_nodes.shape)).argmax(-1)]
        chances = (densities * node[:, :, None]).numpy()
        taken = rng.multinomial(1, chances / chances.sum(-1, keepdims=True))
        counts = (taken * self.rows.observed[self.alone, :, None].numpy()).sum(-2)
        blends = draw_dirichlet(self.full.concentration.numpy() + counts, rng)[:, :, None]
        return draws | {
            "proportions": torch.cat([draws["proportions"], blends], 1) if self.rows.n_classes else blends
        }
