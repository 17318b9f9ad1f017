"""The exact evidence of a tiny problem, as a sum over every assignment."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.poutine.util import prune_subsample_sites
from scipy.special import betaln, gammaln, logsumexp

from mixzoo.data.statistics import Statistics
from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.expectations import LOG_2PI
from mixzoo.distributions.normal import NormalGamma
from mixzoo.guides.base import Guide, Local
from mixzoo.guides.sesproc import Subspace
from mixzoo.inference.draws import site_log_ratios
from mixzoo.models.base import has_components, has_rows
from mixzoo.models.lpd import LPDModel
from mixzoo.models.mixture import MixtureModel
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.sites import unwrap
from mixzoo.models.recorded.tape import quoted

MOST_ASSIGNMENTS = 4096


class NotEnumerableError(ValueError):
    """The problem is too large to enumerate, or its parameters cannot be integrated out."""


def _check_size(log_count: float) -> None:
    if log_count > math.log(MOST_ASSIGNMENTS) + 1e-9:
        raise NotEnumerableError(
            f"There are about 10^{log_count / math.log(10):.1f} assignments, and enumeration stops at "
            f"{MOST_ASSIGNMENTS}. Use method='annealed'."
        )


def exact_evidence(guide: Guide) -> float:
    model = guide.fitted_model()
    if isinstance(model, RecordedModel):
        raise NotEnumerableError("A Pyro function of your own has no enumeration. Use method='annealed'.")
    if has_rows(model) and model.rows.units.limit is not None:
        raise NotEnumerableError("Censored cells leave no closed form. Use method='annealed'.")
    is_subspace = isinstance(model, MixtureModel) and isinstance(model.feature_groups[0].emission, Subspace)
    for prior in getattr(model, "prior_models", {}).values():
        if prior.hyper_sites or is_subspace or isinstance(model, LPDModel):
            raise NotEnumerableError(
                f"Enumeration does not cover priors[{prior.key!r}]. Use method='annealed'."
            )
    if isinstance(model, LPDModel):
        total = _lpd(model)
    elif is_subspace:
        total = _subspaces(model, model.feature_groups[0].emission)
    else:
        return _conjugate(guide)
    return total + float(model.rows.log_jacobian.sum())


def _every_assignment(guide: Guide) -> Iterator[Local]:
    """Each assignment that the model allows, one-hot. A model without local variables has one, which is empty."""
    model = guide.model
    if has_rows(model) and has_components(model):
        # Before `possible` builds arrays for all rows.
        _check_size((model.rows.labels < 0).sum() * math.log(model.n_components))
    sites = guide.possible()
    if not sites:
        yield {}
        return
    if len(sites) > 1:
        raise NotEnumerableError("Enumeration takes one discrete site. Use method='annealed'.")
    ((site, possible),) = sites.items()
    outcomes = [entry.nonzero()[:, 0].tolist() for entry in possible.flatten(0, -2)]
    _check_size(sum(math.log(len(each)) for each in outcomes))
    identity = torch.eye(possible.shape[-1], dtype=torch.float64)
    for assignment in itertools.product(*outcomes):
        yield {site: identity[list(assignment)].reshape(possible.shape)}


def _conjugate(guide: Guide) -> float:
    """For any guide whose updates give the exact posterior once the assignments are known.

    Then log p - log q is the same for every draw, and equals log p(x, z). Pyro computes it and the sameness is
    checked, so the result rests on neither the updates nor the closed-form bound being right.
    """
    guide, terms = guide.copy(), []
    for local in _every_assignment(guide):
        guide.global_step(
            guide.statistics(guide.model.rows, local) if has_rows(guide.model) else Statistics()
        )
        for name, factor in guide.factors.items():
            if not all(torch.as_tensor(value).isfinite().all() for value in arguments(factor).values()):
                raise NotEnumerableError(f"For some assignments the update of {name!r} is not finite.")
        if others := _discrete_sites(partial(guide.draw, local)) - local.keys():
            raise NotEnumerableError(f"Enumeration does not cover {quoted(others)}. Use method='annealed'.")
        weights = torch.stack(
            list(site_log_ratios(guide.fitted_model(), partial(guide.draw, local), 3).values())
        ).sum(0)
        if not weights.max() - weights.min() < 1e-6:
            raise NotEnumerableError(
                "Given the assignments the guide is not the exact posterior. Use method='annealed'."
            )
        terms.append(float(weights[0]))
    return float(logsumexp(terms))


def _discrete_sites(program: Callable[[], None]) -> set[str]:
    trace: Any = prune_subsample_sites(poutine.trace(program).get_trace())
    return {
        name
        for name in trace.stochastic_nodes
        if unwrap(trace.nodes[name]["fn"]).distribution.support.is_discrete
    }


def _assignments(size: int, n_components: int) -> np.ndarray:
    """Every assignment of ``size`` items, one-hot, shape (assignments, size, components)."""
    _check_size(size * math.log(n_components))
    return np.eye(n_components)[
        np.array(list(itertools.product(range(n_components), repeat=size)), dtype=int)
    ]


def _log_dirichlet_multinomial(alpha: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (
        (gammaln(alpha + counts) - gammaln(alpha)).sum(-1)
        + gammaln(alpha.sum())
        - gammaln(alpha.sum() + counts.sum(-1))
    )


def _lpd(model: LPDModel) -> float:
    """A Normal prior's mean integrates out in closed form, and the precision by quadrature."""
    if not isinstance(prior := model.mean_prior, Normal):
        raise NotEnumerableError("Enumeration needs a Normal prior on the means. Use method='annealed'.")
    row, feature = model.rows.observed.nonzero().T.numpy()
    taken, x = (
        _assignments(len(row), model.n_components),
        model.rows.x.numpy()[row, feature] - float(prior.mean),
    )
    counts = np.einsum("ack,cb->abk", taken, np.eye(model.n_blocks)[model.block.numpy()[row]])
    total = _log_dirichlet_multinomial(model.concentration.numpy(), counts).sum(-1)

    log_precision = torch.linspace(-30, 15, 45_001, dtype=torch.float64)
    precision = log_precision.exp()
    log_mass = model.precision_prior.log_prob(precision) + log_precision + math.log(45 / 45_000)
    for column in np.unique(feature):
        cells = feature == column
        moments = np.stack(
            [np.einsum("ack,c->ak", taken[:, cells], x[cells] ** power) for power in range(3)], -1
        )
        distinct, inverse = np.unique(moments.reshape(-1, 3), axis=0, return_inverse=True)
        marginals = []
        for count, first, second in distinct:
            widening = 1 + count * precision * prior.variance
            fit = precision * (second - precision * prior.variance * first**2 / widening)
            marginals.append(
                (log_mass + (count * (log_precision - LOG_2PI) - widening.log() - fit) / 2).logsumexp(0)
            )
        total += np.array(marginals)[inverse].reshape(len(taken), -1).sum(1)
    return float(logsumexp(total))


def _log_normal_gamma(prior: NormalGamma, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The marginal density of the values that ``members`` (..., rows) picks."""
    loc, kappa, df, noise = (
        float(value.flatten()[0]) for value in (prior.loc, prior.mean_precision, prior.df, prior.noise)
    )
    count, first, second = (members @ (x - loc) ** power for power in range(3))
    scatter = df * noise + second - first**2 / (kappa + count)
    normalisers = gammaln((df + count) / 2) - gammaln(df / 2) - count / 2 * np.log(np.pi)
    return (
        normalisers
        + (np.log(kappa / (kappa + count)) + df * np.log(df * noise) - (df + count) * np.log(scatter)) / 2
    )


def _subspaces(model: MixtureModel, emission: Subspace) -> float:
    """Given the rows' components, each feature's sides are summed over on their own."""
    rows, priors = model.rows, model.emission_priors[0]
    _check_size(len(rows) * math.log(2 * model.n_components))
    taken, labelled = _assignments(len(rows), model.n_components), np.flatnonzero(rows.labels >= 0)
    taken = taken[taken[:, labelled, rows.labels[labelled]].all(1)]
    total = _log_dirichlet_multinomial(model.weight_priors["weights"].concentration.numpy(), taken.sum(1))
    beta = priors["relevance"].concentration[0, 0].numpy()
    for x, observed in zip(rows.x.numpy().T, rows.observed.numpy().T, strict=True):
        irrelevant, relevant = np.einsum(
            "ank,vns->savkn", taken[:, observed], _assignments(int(observed.sum()), 2)
        )
        terms = betaln(beta[0] + irrelevant.sum(-1), beta[1] + relevant.sum(-1)) - betaln(*beta)
        terms = (terms + _log_normal_gamma(priors["relevant"], relevant, x[observed])).sum(-1)
        irrelevant = irrelevant.sum(-2, keepdims=True) if emission.shared else irrelevant
        total += logsumexp(
            terms + _log_normal_gamma(priors["irrelevant"], irrelevant, x[observed]).sum(-1), 1
        )
    return float(logsumexp(total))
