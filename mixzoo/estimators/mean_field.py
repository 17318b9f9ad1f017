"""`MeanField`: coordinate ascent for a user's own Pyro model."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyro
import torch
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor

from mixzoo.derivation.blocks.automatic import model_with
from mixzoo.derivation.expansion import expansion_of, slow_terms
from mixzoo.derivation.showing.page import Equations
from mixzoo.diagnostics.comparing.sentences import on_the_starts
from mixzoo.distributions.joint import Parameters
from mixzoo.estimators.inputs.calls import are_same, as_dict, by_name, check_call, with_arguments
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_count, check_positive
from mixzoo.estimators.mean_field_text import doubts_about, factor_lines, method
from mixzoo.estimators.new_rows import NewRows, OtherData
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.hand import HandBound, HandUpdate
from mixzoo.guides.derived.sampling import OwnSites
from mixzoo.guides.derived.setup import Setup, set_up, update_named
from mixzoo.inference.derived.equations import Author
from mixzoo.inference.derived.linear_response import LEFT_OUT, NoResponseError, linear_response
from mixzoo.models.recorded.params import Param, as_sites, record, with_values
from mixzoo.models.recorded.tape import quoted
from mixzoo.persistence.mean_field import read_mean_field, restore, write_mean_field
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.progress import busy, show_progress, show_progress_if_watched
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.constants import MEAN_FIELD_ITERATIONS, MEAN_FIELD_TOLERANCE
from mixzoo.search.mean_field import MeanFieldResult, at_param_values, fit_mean_field


class NotConjugateWarning(UserWarning):
    """A site has no closed-form update, so it is fitted numerically."""


class SlowTermWarning(UserWarning):
    """A large term does not expand by algebra, so the model is run many times over to take its expectation."""


class MeanField:
    """A mean-field guide for any Pyro model, fitted by coordinate ascent. Calling it samples the latent sites.

    Each latent site has one factor, unless ``joint`` gives several sites one. A factor without a hand update gets the
    one that is read off the model. Each `pyro.param` is learned, as in variational EM.

    Parameters
    ----------
    model : callable
        A Pyro function. It is run in float64, whatever its tensors are.
    updates : dict, optional
        For some sites, a function that takes ``q`` and returns the site's new factor. ``q`` maps each site's name to
        its current factor, which has the site's full shape and no ``to_event``. A block goes by its entry of ``joint``,
        and a `pyro.param` is a tensor.
    args : tuple, optional
        The model's arguments.
    kwargs : dict, optional
        The model's keyword arguments.
    joint : list or "auto", optional
        Each entry is one factor over several sites: a tuple of names, or a pattern such as "state_*". "auto" takes the
        largest blocks that have a closed form.
    local : list of str, optional
        The sites, or patterns, that `infer` fits anew. By default those in the plate or the loop of the rows.
    factors : dict, optional
        For some sites, a distribution that sets the factor's family and start.
    bound : callable, optional
        A hand-written ELBO as a function of ``q``. It is checked against the derived one, and never replaces it.
    random_state : optional
        The same number gives the same result. None follows ``np.random.seed``.

    Attributes
    ----------
    factors : dict
        Each factor: as fitted, or else where it starts. The name of a block's site gives that site's marginal.
    params_ : dict
        The learned value of each `pyro.param`. Pyro's parameter store is left as it was.
    model_ : callable
        The model with those values.
    not_conjugate : dict
        For each site without a closed-form update, the reason. Such a site is fitted numerically.
    elbo_, elbo_se_ : float
        The lower bound on the log evidence, and its standard error, which is 0 if all sites are conjugate. It is
        given ``params_``.
    start_bounds_ : ndarray
        Where the short ascent from each start ended. If few came near the best, there may be a better optimum still.
    objective_history_ : ndarray
        The bound after each iteration. Where it needs draws, it is on fixed ones, and may be a little high.
    n_iter_ : int
    converged_ : bool

    Raises
    ------
    ValueError
        If Pyro refuses the model, or it branches on a sampled value, or has a site that no factor suits. If a
        block has no closed form.
    MemoryError
        If an update would not fit in memory.

    Warns
    -----
    SlowTermWarning
        If a large term does not expand. It names the term and the torch call.
    """

    def __init__(
        self,
        model: Callable[..., object],
        updates: Mapping[Any, HandUpdate] | None = None,
        *,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        joint: Any = None,
        local: Sequence[str] | None = None,
        factors: Mapping[Any, Any] | None = None,
        bound: HandBound | None = None,
        random_state: Any = None,
    ) -> None:
        self.model, self.updates, self.bound = model, as_dict("updates", updates), bound
        self.args, self.kwargs = check_call(args, kwargs)
        for what, function in {
            "bound": bound,
            **{f"updates[{k!r}]": v for k, v in self.updates.items()},
        }.items():
            if not callable(function) and (function is not None or what != "bound"):
                raise TypeError(f"{what} must be a function of the factors; got {function!r}.")
        self._given, self.seed = as_dict("factors", factors), draw_seed(random_state)
        self.joint, self.local = joint, [local] if isinstance(local, str) else local
        if not all(isinstance(each, str) for each in self.local or ()):
            raise TypeError(f"local must be a list of the sites' names or patterns; got {local!r}.")
        self._result: MeanFieldResult | None = None
        self._forget_samplers()
        self._setup, self._params = self._set_up()

    def _forget_samplers(self) -> None:
        self._sampler: OwnSites | None = None
        self._other: OtherData | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sampler": None, "_other": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A recording is copied and pickled without its function.
        for guide in (self._setup.guide, self._guide):
            if guide.recording.function is None:
                function = with_values(self._function(), guide.constants)
                guide.recording.plain.function = (
                    function if guide.constants else as_sites(function, self._params)
                )

    def _function(self) -> Callable[[], object]:
        return with_arguments(self.model, self.args, self.kwargs)

    def _set_up(self) -> tuple[Setup, dict[str, Param]]:
        stored = pyro.get_param_store().get_state()
        with serial_libraries(), busy("Deriving the updates"), isolated(self.seed), torch.no_grad():
            recording, params = record(self._function(), stored, learns=True)
            recorded = model_with(recording, self.joint)
            for message in slow_terms(expansion_of(recorded)):
                warnings.warn(message, SlowTermWarning, stacklevel=3)
            return set_up(recorded, self.updates, self._given, self.bound, self.seed), params

    def _is_current(self) -> bool:
        """Whether the model still gives what was recorded. Its data may have been replaced since."""
        with isolated(self.seed), torch.no_grad():
            return self._setup.guide.recording.describes(as_sites(self._function(), self._params))

    def setup(self) -> Setup:
        """The unfitted guide of the model as it is now. `check_guide` starts from it."""
        return self._setup if self._is_current() else self._set_up()[0]

    def result(self) -> MeanFieldResult | None:
        """The latest fit, unless the model or its data have changed since. `compare` and `evidence` use it."""
        return self._result if self._result is not None and self._is_current() else None

    def fit(
        self,
        *,
        max_iter: int = MEAN_FIELD_ITERATIONS,
        tol: float = MEAN_FIELD_TOLERANCE,
        n_init: int | None = None,
        verbose: bool | None = None,
    ) -> Self:
        """Run coordinate ascent on the model as it is now. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        max_iter : int, default=2000
            The most iterations from each start.
        tol : float, default=1e-10
            Stop once an iteration moves the bound by less than this for each observed value.
        n_init : int, optional
            Random starts, of which the best is kept. By default 1 unless the model has discrete sites, or sites that
            are far from conjugate.
        verbose : bool, optional
            Whether to show progress on standard error. By default it is shown on a terminal and in a notebook.

        Warns
        -----
        NotConjugateWarning
            If a site has no closed-form update, and neither ``updates`` nor ``factors`` names it.
        ConvergenceWarning
            If the ascent has not converged, a hand update lowered the bound, or the hand-written bound is wrong.
        """
        check_count("max_iter", max_iter)
        check_positive("tol", tol, or_zero=True)
        if n_init is not None:
            check_count("n_init", n_init)
        setup, params = (self._setup, self._params) if self._is_current() else self._set_up()
        progress = show_progress_if_watched() if verbose is None else show_progress(verbose)
        with serial_libraries(), progress, isolated(self.seed + 1), torch.no_grad():
            result = fit_mean_field(setup, n_init, max_iter, tol)
            if params:
                guide = at_param_values(result.guide, self._function(), result.guide.factors)
                result = replace(result, guide=guide, start=dict(guide.factors))
            doubts = doubts_about(result)
        self._setup, self._params, self._result = setup, params, result
        self._forget_samplers()
        for name, reason in result.guide.approximate.items():
            if name not in setup.chosen_by_user:
                message = f"{name!r} {reason}. It is fitted by {method(result.guide, name)}"
                if result.guide.uses_draws(name):
                    message += f", and elbo_ has a Monte Carlo error of {result.elbo_se:.2g}"
                warnings.warn(f"{message}.", NotConjugateWarning, stacklevel=2)
        for doubt in doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return self

    @property
    def _guide(self) -> DerivedGuide:
        return self._setup.guide if self._result is None else self._result.guide

    @property
    def _fitted(self) -> MeanFieldResult:
        if self._result is None:
            raise NotFittedError("This MeanField is not fitted yet. Call fit() first.")
        return self._result

    def _unchanged_fit(self) -> MeanFieldResult:
        """For what needs the fit's own data, which its recording may share with the caller."""
        result = self._fitted
        if not self._is_current():
            raise ValueError("The model or its data have changed since the fit. Call fit() again.")
        return result

    @property
    def factors(self) -> dict[Any, Any]:
        view = self._guide.view
        for name in self._params:
            del view[name]
        return view

    @property
    def params_(self) -> dict[str, Tensor]:
        return dict(self._fitted.guide.constants)

    @property
    def model_(self) -> Callable[..., object]:
        return with_values(self.model, self.params_)

    @property
    def not_conjugate(self) -> dict[str, str]:
        return self._guide.approximate

    @property
    def elbo_(self) -> float:
        return self._fitted.elbo

    @property
    def elbo_se_(self) -> float:
        return self._fitted.elbo_se

    @property
    def start_bounds_(self) -> np.ndarray:
        return np.array(self._fitted.start_bounds)

    @property
    def objective_history_(self) -> np.ndarray:
        return np.array(self._fitted.history)

    @property
    def n_iter_(self) -> int:
        return len(self._fitted.history)

    @property
    def converged_(self) -> bool:
        return self._fitted.converged

    def equations(self, *sites: str) -> Equations:
        """The derived updates and the bound, written out in the model's own names. It needs no fit.

        Print the result for plain text. A notebook shows it typeset, and its ``latex`` is the source of that.

        Parameters
        ----------
        *sites : str
            Write only these sites' updates. By default it writes all of them, and the bound.
        """
        guide = self._setup.guide if self._params else self._guide
        names = dict.fromkeys(update_named(guide, site, "equations", by_member=True) for site in sites)
        with isolated(self.seed), torch.no_grad():
            return Author(guide).equations(list(names) or guide.order, with_bound=not sites)

    def linear_response(self) -> dict[str, Tensor]:
        """Each continuous site's standard deviations, corrected for the dependence that the factors leave out.

        They are exact if the posterior is normal, and otherwise good as far as the factors' means are. They are given
        ``params_``, and within the mode that the fit found.

        Raises
        ------
        ValueError
            If the fit is at no strict optimum of the bound.

        Warns
        -----
        UserWarning
            If a site is left out: a chain or a very large site that depends on other local entries.
        ConvergenceWarning
            If the fit has not converged.
        """
        guide = self._unchanged_fit().guide
        with serial_libraries(), show_progress_if_watched(), isolated(self.seed):
            try:
                response = linear_response(guide.copy())
            except NoResponseError as reason:
                raise ValueError(f"This fit has no linear response: {reason}.") from None
        if response.left_out:
            warnings.warn(
                f"Linear response leaves out {quoted(response.left_out)}: {LEFT_OUT}.", stacklevel=2
            )
        if not self.converged_:
            warnings.warn(
                "Linear response holds only at an optimum, and the fit has not converged.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return guide.recording.split(response.spreads)

    # Other data

    def _rows(self) -> OtherData:
        if self._other is None:
            self._other = OtherData(self.model, self._fitted.guide, self.joint, self.local)
        return self._other

    def infer(self, *args: Any, **kwargs: Any) -> NewRows:
        """The local factors of other data, and their held-out score. The global factors and ``params_`` stay.

        The local factors get derived updates, since a hand update knows only the data of the fit.

        A plate that crosses one whose size has changed stays global, as that of the features does. A block is local
        or global as a whole.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments. A site that the fit observed and these do not is left out.
        """
        return self._rows().infer(args, kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Parameters:
        """Sample each latent site, in the model's plates and its precision, and return the values by name.

        Pyro calls a guide with the model's arguments. For other data than those of the fit, the local factors are
        inferred. If nothing of those is observed, the local sites are left to the model.
        """
        if self._result is not None and (self.args or self.kwargs) and (args or kwargs):
            fitted = by_name(self.model, self.args, self.kwargs)
            if not are_same(by_name(self.model, args, kwargs), fitted, but_for_none=True):
                return self._rows().sample(args, kwargs)
        if self._sampler is None:
            self._sampler = OwnSites(self._guide.recording, self._guide.factors, self._guide.blocks)
        return self._sampler()

    # Files

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that has no pickle in it. It holds the model's arguments, and so the data.

        Parameters
        ----------
        path : str or Path
            A file that is there is replaced only once the new one is whole.
        """
        settings = {"joint": self.joint, "local": self.local, "random_state": self.seed}
        write_mean_field(self._unchanged_fit(), settings, (self.args, self.kwargs), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Callable[..., object],
        updates: Mapping[Any, HandUpdate] | None = None,
        **options: Any,
    ) -> Self:
        """Open a fit that `save` wrote.

        Parameters
        ----------
        path : str or Path
            The file.
        model, updates
            As for the constructor. A file holds no code.
        **options
            Any other of its arguments. ``args`` and ``kwargs`` are needed only if they held more than tensors, arrays,
            numbers and text.

        Raises
        ------
        ValueError
            If the file is damaged, or if the model and its arguments do not give the bound that was saved.
        """
        saved = read_mean_field(path)
        if not options.keys() & {"args", "kwargs"}:
            if saved.call is None:
                raise ValueError(
                    f"{path} could not hold the model's arguments. Pass them as args= and kwargs=."
                )
            options["args"], options["kwargs"] = saved.call
        self = cls(model, updates, **(saved.settings | options))
        self._result = restore(saved, self._setup.guide, self._function(), path)
        return self

    def __repr__(self) -> str:
        lines = factor_lines(self._guide)
        state = "not fitted"
        if self._result is not None:
            error = f" +- {self.elbo_se_:.2g}" if self.elbo_se_ > 1e-6 else ""
            ending = "" if self.converged_ else ", not converged"
            state = f"bound {self.elbo_:.3f}{error} after {self.n_iter_} iterations{ending}"
            lines += filter(None, [on_the_starts(self._result.start_bounds)])
        return "\n".join([f"MeanField: {state}", *lines])
