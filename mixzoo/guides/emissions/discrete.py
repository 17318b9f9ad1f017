"""Closed-form updates of the emissions of discrete data."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from pyro.distributions import Dirichlet, Gamma, constraints
from torch import Tensor
from torch.nn.functional import one_hot

from mixzoo.distributions.doubles import gamma
from mixzoo.distributions.expectations import expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.guides.emissions.base import Emission
from mixzoo.models.emissions.discrete import CategoricalModel, MultinomialModel, PoissonModel
from mixzoo.models.priors import check_dimension


class Poisson(PoissonModel, Emission):
    saved_as = "poisson"
    saved_fields = ("prior",)
    accepted_priors: ClassVar = {"rate": constraints.positive}
    conjugate: ClassVar = {"rate": Gamma}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "Poisson":
        return Poisson(given["rate"])

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        return {"rate": gamma(1.0, 0.1).expand(shape)}

    def start(self, prior: Factors) -> Factors:
        return self.conjugate_priors(prior["rate"].batch_shape)

    def statistics(self, x: Tensor) -> Sequence[Tensor]:
        return torch.ones_like(x), x

    def coefficients(self, q: Factors) -> Sequence[Tensor]:
        return -q["rate"].mean, expected_log(q["rate"])

    def log_base(self, x: Tensor) -> Tensor:
        return -(x + 1).lgamma()

    def update(self, prior: Factors, q: Factors, count: Tensor, total: Tensor) -> Factors:
        return {
            "rate": Gamma(
                prior["rate"].concentration + total, prior["rate"].rate + count, validate_args=False
            )
        }

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return super().embed(2 * x.sqrt(), observed)


class Categorical(CategoricalModel, Emission):
    saved_as = "categorical"
    saved_fields = ("levels", "concentration")
    accepted_priors: ClassVar = {"probabilities": Dirichlet}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "Categorical":
        prior = check_dimension("probabilities", given["probabilities"], self.levels)
        return Categorical(self.levels, prior.concentration)

    def statistics(self, x: Tensor) -> Sequence[Tensor]:
        return one_hot(x.long(), self.levels).double().unbind(-1)

    def coefficients(self, q: Factors) -> Sequence[Tensor]:
        return expected_log(q["probabilities"]).unbind(-1)

    def update(self, prior: Factors, q: Factors, *counts: Tensor) -> Factors:
        concentration = prior["probabilities"].concentration + torch.stack(counts, -1)
        return {"probabilities": Dirichlet(concentration, validate_args=False)}

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return torch.cat([Emission.embed(self, level, observed) for level in self._cells(x, observed)], 1)

    def log_overlaps(self, q: Factors) -> Tensor:
        return log_overlaps_of_answers(q["probabilities"].mean)

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        """Those of each level's indicator, shape (components, features, levels)."""
        share = q["probabilities"].mean
        return share, share * (1 - share)


class Multinomial(MultinomialModel, Emission):
    saved_as = "multinomial"
    saved_fields = ("concentration",)
    accepted_priors: ClassVar = {"frequencies": Dirichlet}

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> "Multinomial":
        return Multinomial(check_dimension("frequencies", given["frequencies"], shape[1]).concentration)

    def statistics(self, x: Tensor) -> Sequence[Tensor]:
        return (x,)

    def coefficients(self, q: Factors) -> Sequence[Tensor]:
        return (expected_log(q["frequencies"]),)

    def _row_base(self, x: Tensor, observed: Tensor) -> Tensor:
        return self.log_orderings(x)

    def update(self, prior: Factors, q: Factors, total: Tensor) -> Factors:
        return {"frequencies": Dirichlet(prior["frequencies"].concentration + total, validate_args=False)}

    def embed(self, x: Tensor, observed: Tensor) -> Tensor:
        return (x / x.sum(1, keepdim=True).clamp(min=1)).sqrt()


def log_overlaps_of_answers(shares: Tensor) -> Tensor:
    """`Emission.log_overlaps` for independent features with these shares (components, features, levels)."""
    roots = shares.sqrt()
    return torch.einsum("kgl,jgl->kjg", roots, roots).log().sum(-1)
