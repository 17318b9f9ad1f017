"""`Approximation`: a finished guide for a user's own Pyro model, to be checked and scored as it stands."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pyro
import torch

from mixzoo.distributions.joint import Factors
from mixzoo.estimators.inputs.calls import check_call, with_arguments
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.hand import as_factor
from mixzoo.guides.derived.sampling import sample_sites
from mixzoo.guides.derived.setup import set_up
from mixzoo.inference.given.drawn import DrawnGuide
from mixzoo.inference.given.frozen import as_distribution
from mixzoo.inference.given.traces import NotFactorisedError, read_factors, trace_guide
from mixzoo.models.recorded.all_rows import on_all_rows
from mixzoo.models.recorded.model import RecordedModel
from mixzoo.models.recorded.params import record
from mixzoo.models.recorded.tape import quoted
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.threads import serial_libraries

# The draws at which a guide must equal the product of its factors, and those that stand for one that does not.
TESTING_DRAWS, KEPT_DRAWS = 100, 2000


class Approximation:
    """A posterior approximation that you already have, for `check_guide`, `compare` and `evidence`.

    It is read once, here, and never refitted. Training the guide further does not change it.

    SciPy's distributions may be ``norm``, ``gamma``, ``expon``, ``chi2``, ``invgamma``, ``lognorm``, ``beta``,
    ``bernoulli``, ``multivariate_normal``, ``dirichlet``, ``wishart``, or a ``multinomial`` of one trial. One of
    Pyro or torch needs the site's range and reparameterised draws.

    Parameters
    ----------
    model : callable
        A Pyro function, as for `MeanField`. Any `pyro.param` has the value that Pyro's parameter store has for it now.
    guide : callable or dict
        A Pyro guide or an autoguide, with its parameters as Pyro's parameter store has them now. Or each site's
        factor, by name: a distribution of Pyro or torch, a frozen one of SciPy, a list of those along the site's
        first dimension, or a discrete site's array of probabilities. A discrete site that is left out is summed out.
    args : tuple, optional
        The arguments of the model, and of a guide that is a function.
    kwargs : dict, optional
        Their keyword arguments.
    random_state : optional
        For the guide's draws.

    Attributes
    ----------
    factors : dict
        Each site's factor. Empty if the guide is not a product of one for each site.
    elbo_, elbo_se_ : float
        The guide's lower bound on the log evidence, and its standard error.

    Raises
    ------
    ValueError
        If the guide's sites, shapes or ranges are not the model's, or if it has a point estimate.
    """

    def __init__(
        self,
        model: Callable[..., object],
        guide: Callable[..., object] | Mapping[str, Any],
        *,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.model, self.guide, self.seed = model, guide, draw_seed(random_state)
        self.args, self.kwargs = check_call(args, kwargs)
        if not callable(guide) and not isinstance(guide, Mapping):
            raise TypeError(
                f"guide must be a Pyro guide, or a dict of factors by the sites' names; got {guide!r}."
            )
        trained = pyro.get_param_store().get_state()
        self.is_trained = False
        with serial_libraries(), isolated(self.seed), torch.no_grad():
            recorded = RecordedModel(
                record(with_arguments(model, self.args, self.kwargs), trained, learns=False)[0]
            )
            if isinstance(guide, Mapping):
                self.scored = self._from_factors(recorded, guide)
            else:
                pyro.get_param_store().set_state(trained)
                program = partial(on_all_rows, partial(guide, *self.args, **self.kwargs))
                self.scored = self._from_program(recorded, program)
            self.elbo_, self.elbo_se_ = self.scored.estimate_bound()

    def _from_factors(self, model: RecordedModel, given: Mapping[str, Any]) -> DerivedGuide | DrawnGuide:
        sites, factors = model.recording.sites, {}
        for name, each in given.items():
            if name not in sites:
                raise ValueError(
                    f"The guide has {name!r}, which is no latent site. The model has {quoted(sites)}."
                )
            what = f"guide[{name!r}]"
            factors[name] = as_factor(sites[name], as_distribution(sites[name], each, what), what)
        if factors.keys() == sites.keys():
            return set_up(model, {}, factors, None, self.seed).guide
        return self._from_program(
            model, partial(sample_sites, {name: sites[name] for name in factors}, factors)
        )

    def _from_program(self, model: RecordedModel, program: Callable[[], object]) -> DerivedGuide | DrawnGuide:
        sites = model.recording.sites
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Singular sample")
            traced = trace_guide(program, sites, TESTING_DRAWS)
            self.is_trained = traced.has_parameters or isinstance(self.guide, torch.nn.Module)
            try:
                return set_up(model, {}, read_factors(traced, sites), None, self.seed).guide
            except NotFactorisedError as reason:
                traced = trace_guide(program, sites, KEPT_DRAWS)
                return DrawnGuide(model, traced.values, traced.log_density, str(reason))

    @property
    def factors(self) -> Factors:
        return dict(self.scored.factors)

    def __repr__(self) -> str:
        error = f" +- {self.elbo_se_:.2g}" if self.elbo_se_ > 1e-6 else ""
        lines = [f"  {name}: {type(factor).__name__}" for name, factor in self.factors.items()]
        if isinstance(self.scored, DrawnGuide):
            lines = [f"  It is scored by {KEPT_DRAWS:,} draws, as {self.scored.obstacle}."]
        return "\n".join([f"Approximation: bound {self.elbo_:.3f}{error}", *lines])
