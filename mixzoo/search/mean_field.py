"""Starting a derived guide, and keeping the best of several ascents."""

from collections.abc import Callable
from dataclasses import dataclass

from mixzoo.data.statistics import Statistics
from mixzoo.distributions.joint import Factors
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.setup import Setup, set_up, with_fitted_factors, without_false_conjugacy
from mixzoo.inference.ascent import Fit, ascend, best_of
from mixzoo.models.recorded.params import with_values
from mixzoo.models.recorded.recording import Recording
from mixzoo.runtime.progress import counted, task
from mixzoo.search.constants import (
    MEAN_FIELD_CHECK_ITERATIONS,
    MEAN_FIELD_TRIAL_ITERATIONS,
    MEAN_FIELD_TRIAL_TOLERANCE,
)
from mixzoo.search.mean_field_starts import Start, planned_starts, random_start, started_guides


@dataclass(frozen=True)
class MeanFieldResult:
    guide: DerivedGuide
    start: Factors  # of the ascent that won
    start_bounds: list[float]  # where each start's trial ascent ended
    history: list[float]
    converged: bool
    elbo: float
    elbo_se: float
    max_iter: int
    tol: float


def at_param_values(learning: DerivedGuide, function: Callable[[], object], factors: Factors) -> DerivedGuide:
    """A guide with these factors for the model in which each `pyro.param` is a constant, at its factor's value."""
    values = {name: factors[name].v for name, site in learning.recording.sites.items() if site.is_param}
    if not values:
        return with_fitted_factors(Setup(learning, {}, frozenset()), factors)
    setup = set_up(
        learning.model.of(Recording(with_values(function, values))),
        {},
        {},
        learning.hand_bound,
        learning.seed,
    )
    guide = with_fitted_factors(setup, {name: each for name, each in factors.items() if name not in values})
    guide.hand_updates = {name: each for name, each in learning.hand_updates.items() if name not in values}
    guide.constants = values
    return guide


def _ascend_from(guide: DerivedGuide, max_iter: int, tol: float) -> tuple[Fit[DerivedGuide], Factors]:
    start = dict(guide.factors)
    return ascend(Fit(guide, Statistics()), max_iter, tol), start


def fit_mean_field(setup: Setup, n_init: int | None, max_iter: int, tol: float) -> MeanFieldResult:
    """Give each start a short ascent, and the best one a full one. Call it inside `isolated`."""
    short, n_starts = (max_iter, tol), n_init or len(planned_starts(setup.guide, setup.given))
    if n_starts > 1:
        short = min(max_iter, MEAN_FIELD_TRIAL_ITERATIONS), max(tol, MEAN_FIELD_TRIAL_TOLERANCE)
    with task("Starts", n_starts) as report:
        guides = counted(started_guides(setup.guide, setup.given, n_init), report)
        (fit, start), bounds = best_of((_ascend_from(guide, *short) for guide in guides), short[1])
    if not (fit.converged and short[1] == tol):
        fit = ascend(fit, max_iter, tol)

    if (mended := without_false_conjugacy(setup, fit.guide)) is not None:
        return fit_mean_field(mended, n_init, max_iter, tol)
    elbo, error = fit.guide.estimate_bound()
    return MeanFieldResult(fit.guide, start, bounds, fit.history, fit.converged, elbo, error, max_iter, tol)


def near_optimum(setup: Setup) -> DerivedGuide:
    """The guide after a few rounds of derived updates alone, for checks to start from. Call it inside `isolated`."""
    guide = random_start(setup.guide, setup.given, Start(seeded=True))
    guide.hand_updates = {}
    ascend(Fit(guide, Statistics()), MEAN_FIELD_CHECK_ITERATIONS, MEAN_FIELD_TRIAL_TOLERANCE)
    guide.hand_updates = setup.guide.hand_updates
    mended = without_false_conjugacy(setup, guide)
    return guide if mended is None else near_optimum(mended)
