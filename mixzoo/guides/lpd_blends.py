"""Mean-field LPD under a prior of the blends that is a model of its own: a Dirichlet or a logistic normal.

A blend's factor stays a Dirichlet, so the pass over the rows is the usual one. Pyro's logistic normal is normal in the
logits with which a blend breaks its stick. Under a Dirichlet those are independent and have known moments, so the
expected prior is that under a normal with the same moments, and the hyperparameters' updates can be derived.
"""

from functools import cached_property, partial
from typing import Any, cast

import torch
from pyro.distributions import Dirichlet, MultivariateNormal, Normal, TorchDistribution
from torch import Tensor

from mixzoo.distributions.arguments import map_parameters
from mixzoo.distributions.doubles import normal
from mixzoo.distributions.expectations import expected_log
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.logistic_normal import best_dirichlet, expected_gain, logits_of, stick_logits
from mixzoo.guides.base import Local, Term
from mixzoo.guides.emissions.gaussian.independent import covariance_of
from mixzoo.guides.gradients import GRADIENT_STEPS
from mixzoo.guides.hierarchy import Hierarchy, corrected_bound
from mixzoo.guides.lpd import LPDGuide, LPDStatistics, Update, VariationalLPD
from mixzoo.models.hierarchy.prior import PriorModel
from mixzoo.models.hierarchy.targets import Target
from mixzoo.models.lpd import LPDModel
from mixzoo.priors import HandUpdated


class _Blends(Hierarchy):
    def _suits(self, engine: Any) -> bool:
        if engine.conjugacy["proportions"].family is None:
            raise ValueError("priors['proportions'] must return a Dirichlet or a logistic normal.")
        return True


def _of_logits(given: Any, shape: tuple[int, ...]) -> TorchDistribution:
    """The normal distribution within a logistic normal."""
    prior = given if isinstance(given, torch.distributions.Distribution) else given((shape[0] + 1,))
    if (logits := logits_of(prior)) is None:
        raise ValueError(
            "priors['proportions'] must return a Dirichlet, a LogisticNormal, or a MultivariateNormal under a "
            f"StickBreakingTransform; got {prior!r}. Under any other, a saved model could not infer new blends."
        )
    return logits


class ModelledBlendsLPD(VariationalLPD):
    """``fixed_prior`` is an earlier fit's `expected_prior`, with which blends are inferred without the prior's code."""

    def __init__(self, model: LPDModel, fixed_prior: TorchDistribution | None = None) -> None:
        super().__init__(model, learn_concentration=False)
        self.fixed_prior = fixed_prior

    @cached_property
    def is_logistic(self) -> bool:
        return not issubclass(
            self.model.prior_models["proportions"].recording.sites["proportions"].prior,
            torch.distributions.Dirichlet,
        )

    @cached_property
    def blends(self) -> Hierarchy:
        prior, n_blocks = self.model.prior_models["proportions"], self.model.n_blocks
        if self.is_logistic:
            given = HandUpdated(partial(_of_logits, prior.given), getattr(prior.given, "updates", {}))
            target = Target("proportions", normal(0.0, 1.0).expand([self.model.n_components - 1]))
            prior = PriorModel(prior.key, given, target, n_rows=n_blocks)
        own = prior.target.own_prior
        return _Blends(prior, own.expand((n_blocks, *own.batch_shape)), has_message=False)

    def _seen_by_prior(self) -> Factors:
        """The factors, with the blends' as the prior's model has it."""
        if not self.is_logistic:
            return self.factors
        logits: TorchDistribution = stick_logits(self.factors["proportions"].concentration)
        if self.blends.engine.factors["proportions"].event_shape:
            logits = MultivariateNormal(logits.loc, scale_tril=logits.scale.diag_embed(), validate_args=False)
        return self.factors | {"proportions": logits}

    def expected_prior(self) -> TorchDistribution:
        """The distribution whose log density is the prior's expected one: of a blend, or of its logits."""
        if self.fixed_prior is not None:
            return self.fixed_prior
        of_blocks = self.blends.without_message(self._seen_by_prior())
        own = map_parameters(
            of_blocks, lambda _, value, domain: value[0] if len(value) == self.model.n_blocks else value
        )
        return MultivariateNormal(own.mean, covariance_of(own)) if isinstance(own, Normal) else own

    def best_blends(self, counts: Tensor) -> Tensor:
        """The concentrations that suit these counts (blocks, processes)."""
        prior = self.expected_prior()
        if isinstance(prior, Dirichlet):
            return prior.concentration + counts
        present = self.factors["proportions"].concentration
        return best_dirichlet(cast(MultivariateNormal, prior), counts, present[: len(counts)])

    def _counts(self, stats: LPDStatistics) -> Tensor:
        return self.model.block_totals(stats.row_counts[:, 0])

    def update_proportions(self, stats: LPDStatistics) -> None:
        self.factors["proportions"] = Dirichlet(self.best_blends(self._counts(stats)), validate_args=False)

    def _update_hyper_site(self, name: str, stats: LPDStatistics) -> None:
        self.factors[name] = self.blends.updated_hyper_site(name, self._seen_by_prior())

    def updates(self) -> dict[str, Update]:
        return super().updates() | {
            name: partial(self._update_hyper_site, name) for name in self.blends.hyper_sites
        }

    def start_hierarchies(self, stats: LPDStatistics) -> None:
        super().start_hierarchies(stats)
        # A blend's factor starts as under a flat prior, since the logits of a nearly pure one have no finite scale.
        self.factors["proportions"] = Dirichlet(1 + self._counts(stats), validate_args=False)
        started = self.blends.start(self._seen_by_prior()["proportions"])
        self.factors |= {name: started[name] for name in self.blends.hyper_sites}

    @property
    def approximate(self) -> dict[str, str]:
        own = {"proportions": GRADIENT_STEPS} if self.is_logistic else {}
        return super().approximate | self.blends.approximate | own

    def block_log_prior(self, stats: LPDStatistics) -> Tensor:
        best, prior = self.best_blends(counts := self._counts(stats)), self.expected_prior()
        if isinstance(prior, Dirichlet):
            return best.lgamma().sum(-1)
        return expected_gain(cast(MultivariateNormal, prior), counts, best)

    def divergences(self) -> list[Term]:
        seen, own = self._seen_by_prior(), self.factors["proportions"]
        term = self.blends.term(seen)
        if self.is_logistic:
            # The true entropy takes the place of the normal's, and the density of a blend has a Jacobian.
            further = seen["proportions"].entropy().sum() - own.entropy().sum() + expected_log(own).sum()
            term = term._replace(divergence=term.divergence + further)
        return [*LPDGuide.divergences(self), term]

    def estimate_bound(self, stats: LPDStatistics) -> tuple[float, float]:
        return corrected_bound(
            self.bound(stats), [*self.hierarchies.values(), self.blends], self._seen_by_prior()
        )

    def draw(self, local: Local) -> None:
        self.blends.draw_hyper_sites(self.factors)
        super().draw(local)
