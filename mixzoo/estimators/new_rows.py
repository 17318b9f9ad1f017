"""`NewRows`: what a fitted `MeanField` infers of other data."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pyro import poutine
from sklearn.exceptions import ConvergenceWarning

from mixzoo.distributions.joint import Parameters
from mixzoo.estimators.inputs.calls import are_same, by_name, snapshot, with_arguments
from mixzoo.estimators.mean_field_text import doubts_about, factor_lines
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.sampling import OwnSites
from mixzoo.guides.derived.setup import Setup
from mixzoo.runtime.isolation import isolated
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.constants import MEAN_FIELD_ITERATIONS, MEAN_FIELD_TOLERANCE
from mixzoo.search.mean_field import MeanFieldResult, fit_mean_field
from mixzoo.search.new_rows import set_up_rows


class NewRows:
    """The result of `MeanField.infer`. Calling it samples the latent sites, so it is a Pyro guide for those rows.

    Parameters
    ----------
    result : MeanFieldResult
        Of the local factors' ascent.

    Attributes
    ----------
    factors : dict
        As a `MeanField`'s: the global ones as fitted, and the local ones as inferred.
    local : list of str
        The factors that were inferred.
    score, score_se : float
        A lower bound on the log density of all the new data together, with the global sites drawn from their factors.
        And its standard error.
    """

    def __init__(self, result: MeanFieldResult) -> None:
        self._guide, self.score, self.score_se = result.guide, result.elbo, result.elbo_se
        self.factors, self.local = self._guide.view, [self._guide.title(name) for name in self._guide.order]
        self._sampler = OwnSites(self._guide.recording, self._guide.factors, self._guide.blocks)

    def __call__(self, *args: Any, **kwargs: Any) -> Parameters:
        """Pyro calls a guide with the model's arguments. They change no factor."""
        return self._sampler()

    def __repr__(self) -> str:
        error = f" +- {self.score_se:.2g}" if self.score_se > 1e-6 else ""
        return "\n".join([f"NewRows: score {self.score:.3f}{error}", *factor_lines(self._guide)])


class OtherData:
    """Infers the local factors of a fitted guide for other arguments of its model."""

    def __init__(
        self, model: Callable[..., object], fitted: DerivedGuide, joint: Any, local: Sequence[str] | None
    ) -> None:
        self.model, self.fitted, self.joint, self.local = model, fitted, joint, local
        # The latest arguments that were sampled for, and their sampler. `Predictive` calls once for each draw.
        self._latest: tuple[dict[str, Any], OwnSites] | None = None

    @contextmanager
    def _apart(self) -> Iterator[None]:
        """Pyro may be calling, from within its own plates and handlers."""
        with serial_libraries(), isolated(self.fitted.seed), torch.no_grad(), poutine.block():
            yield

    def _set_up(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Setup:
        with self._apart():
            return set_up_rows(self.fitted, with_arguments(self.model, args, kwargs), self.joint, self.local)

    def _fit(self, setup: Setup) -> MeanFieldResult | None:
        """None if nothing is observed."""
        if all(term.site is not None for term in setup.guide.recording.terms.values()):
            return None
        with self._apart():
            result = fit_mean_field(setup, None, MEAN_FIELD_ITERATIONS, MEAN_FIELD_TOLERANCE)
            doubts = doubts_about(result)
        for doubt in doubts:
            warnings.warn(f"On the new rows: {doubt}", ConvergenceWarning, stacklevel=4)
        return result

    def infer(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> NewRows:
        if (result := self._fit(self._set_up(args, kwargs))) is None:
            raise ValueError(
                "With these arguments the model observes nothing, so there is nothing to infer or to score."
            )
        return NewRows(result)

    def sample(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Parameters:
        """Only the global sites, if nothing is observed."""
        given = by_name(self.model, args, kwargs)
        if self._latest is None or not are_same(given, self._latest[0]):
            result = self._fit(setup := self._set_up(args, kwargs))
            guide, only = (setup.guide, setup.guide.held) if result is None else (result.guide, None)
            self._latest = snapshot(given), OwnSites(guide.recording, guide.factors, guide.blocks, only)
        return self._latest[1]()
