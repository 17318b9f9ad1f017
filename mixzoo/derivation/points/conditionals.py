"""Reading a continuous site's natural parameters off the model, and testing that it has any.

A term's gradient at a few values gives its share of the natural parameters. Those must predict it at other, widely
spread values, both at the start and at the fit, or the site is not conjugate.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation.points.rules import DRAWS, Rule, expected_entries
from mixzoo.distributions.families.base import Family, Natural
from mixzoo.distributions.joint import Parameters
from mixzoo.distributions.supports import kind_of_support
from mixzoo.models.recorded.ownership import backgrounds
from mixzoo.models.recorded.recording import Recording, Term
from mixzoo.models.recorded.sites import Site
from mixzoo.models.recorded.values import scattered

# A term is tested at this many values of the site, against this many values of the others.
TEST_VALUES, TEST_BACKGROUNDS = 8, 3
# The test values lie far apart, so that a kink or a heavy tail shows.
TEST_SPREAD = 1.5
# Relative to the size of the term. Rounding leaves about 1e-15.
LINEARITY_TOLERANCE = 1e-10
# Each reading can bring the probes 16 powers of ten nearer to the factor.
MOST_READINGS = 10


def _gradient(total: Tensor, probes: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(probes)
    gradient = torch.autograd.grad(total, probes, allow_unused=True)[0]
    return torch.zeros_like(probes) if gradient is None else gradient


def read_factor(
    family: Family, near: Tensor, log_density: Callable[[Tensor], Tensor], known: Natural | None = None
) -> TorchDistribution:
    """The family's member with this log density, which takes probes and returns its sum over them.

    ``known`` has the natural parameters of any further terms.
    """
    for _ in range(MOST_READINGS):
        probes = family.probes(near).requires_grad_()
        with torch.enable_grad():
            total = log_density(probes)
            gradients = _gradient(
                total if known is None else total + family.log_kernel(known, probes).sum(), probes
            )
        natural = family.read(probes.detach(), gradients)
        if (nearer := family.nearer(natural, near)) is None:
            break
        near = nearer
    return family.factor(natural)


def expected_terms(name: str, terms: Sequence[Term], rules: Mapping[str, Rule]) -> Callable[[Tensor], Tensor]:
    """The log density of the coordinate-ascent update, for `read_factor`."""

    def log_density(probes: Tensor) -> Tensor:
        parts = [expected_entries(term, {**rules, name: Rule(probes, None)}, name) for term in terms]
        return torch.stack([part.sum() / part.shape[1] for part in parts]).sum()

    return log_density


def expected_factor(
    name: str, family: Family, known: Natural, near: Tensor, terms: Sequence[Term], rules: Mapping[str, Rule]
) -> TorchDistribution:
    """The coordinate-ascent update, from the natural parameters that the algebra gave and from any other terms."""
    return (
        read_factor(family, near, expected_terms(name, terms, rules), known)
        if terms
        else family.factor(known)
    )


def tempered_terms(
    name: str, terms: Sequence[Term], chains: Parameters, power: float
) -> Callable[[Tensor], Tensor]:
    """The site's log density given each chain's values of the others, with the observed terms to a power."""

    def log_density(probes: Tensor) -> Tensor:
        total = torch.zeros((), dtype=torch.float64)
        for term in terms:
            entries = term.program.on_grid(chains | {name: probes}, [[name], term.parents])
            total = total + entries.sum() * (1.0 if term.observed is None else power)
        return total

    return log_density


def is_linear(
    recording: Recording, site: Site, family: Family, terms: Sequence[Term], near: Parameters
) -> bool:
    """Whether the terms' sum is linear in the family's sufficient statistics, whatever values the other sites have.

    The natural parameters that the probes give must predict the sum at other values. That fails if the site is not
    conjugate, and also if its entries interact where the family has them independent.
    """
    others = tuple(dict.fromkeys(name for term in terms for name in term.parents if name != site.name))
    n_backgrounds, centre = TEST_BACKGROUNDS if others else 1, near[site.name]
    spread = TEST_SPREAD * (1 + centre.abs()) if kind_of_support(site.support) == "real" else TEST_SPREAD
    tests = scattered(site, centre, TEST_VALUES * n_backgrounds, spread).unflatten(0, (TEST_VALUES, -1))
    given = {
        name: Rule(value, DRAWS)
        for name, value in backgrounds(recording, others, near, n_backgrounds).items()
    }

    def entries(values: Tensor) -> Tensor:
        parts = [
            expected_entries(term, given | {site.name: Rule(values, DRAWS)}, site.name) for term in terms
        ]
        return torch.cat([part.reshape(len(values), n_backgrounds, -1) for part in parts], -1)

    return has_natural_parameters(family, entries, centre.expand(n_backgrounds, *site.shape), tests)


def has_natural_parameters(
    family: Family,
    log_density: Callable[[Tensor], Tensor],
    near: Tensor,
    tests: Tensor,
    tolerance: float = LINEARITY_TOLERANCE,
) -> bool:
    """Whether what the probes read off a log density predicts it at the test values.

    ``near`` is (cases, ...), and ``tests`` (values, cases, ...). The log density takes such values, and returns its
    terms, shape (values, cases, terms).
    """
    probes = family.probes(near)
    values = torch.cat([probes, tests]).requires_grad_()
    with torch.enable_grad():
        try:
            entries = log_density(values)
        except torch.linalg.LinAlgError:
            return False
        # What a discrete site rules out has no weight in any expectation.
        entries = entries.where(~(entries == -torch.inf).all(0), 0.0)
        gradients = _gradient(entries[: len(probes)].sum(), values)[: len(probes)]
    tested = entries[len(probes) :].detach()
    predicted = family.log_kernel(family.read(probes, gradients), tests).reshape(*tests.shape[:2], -1)
    rest = tested.sum(-1) - predicted.sum(-1)
    size = 1 + (tested.abs().sum(-1) + predicted.abs().sum(-1)).amax(0)
    return bool((size.isfinite() & (rest.amax(0) - rest.amin(0) <= tolerance * size)).all())
