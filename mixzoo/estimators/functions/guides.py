"""What `compare` and `evidence` do with a guide that comes without an estimator."""

from copy import copy
from typing import Any, NamedTuple

from mixzoo.data.statistics import Statistics
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.mean_field import MeanField
from mixzoo.guides.base import Guide
from mixzoo.inference.ascent import Fit, Watch, ascend
from mixzoo.inference.draws import isolated
from mixzoo.search.guides import GuideFit, fit_own_guide


class Prepared(NamedTuple):
    fitted: MeanField | Guide  # a fitted copy of what the user gave
    ascent: GuideFit
    seed: int


def refuse_data(function: str, **given: Any) -> None:
    if named := [name for name, value in given.items() if value is not None]:
        raise ValueError(
            f"A guide's model already holds its data, so {function} takes no {' or '.join(named)} with it. "
            "Pass any other argument by its name."
        )


def prepare(guide: MeanField | Guide, random_state: Any) -> Prepared:
    """Fit a copy, unless it is a `MeanField` that is fitted already. The guide itself is left as it was."""
    if isinstance(guide, Guide):
        seed = draw_seed(random_state)
        ascent = fit_own_guide(guide, seed)
        return Prepared(ascent.fit.guide, ascent, seed)

    fitted, seed = copy(guide), guide.seed if random_state is None else draw_seed(random_state)
    result = fitted.result() or fitted.fit().result()
    assert result is not None

    def converge(fit: Fit, watch: Watch) -> Fit:
        with isolated(seed):
            return ascend(fit, len(result.history), 0.0, between=watch)

    def restart() -> Fit:
        return Fit(result.guide.with_factors(result.start), Statistics())

    fit = Fit(result.guide.copy(), Statistics(), result.history, result.converged)
    return Prepared(fitted, GuideFit(fit, restart, converge), seed)
