"""What the guide of a wrapping emission leaves to the emission inside it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

from torch import Tensor

from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.guides.emissions.base import Emission, GaussianIn, Shapes
from mixzoo.models.emissions.wrapper import WrapperModel
from mixzoo.models.hierarchy.targets import Target


class Wrapper(WrapperModel, Emission):
    """A subclass has its own local step, which gives the sums that the inner emission's global step takes."""

    inner: Emission

    def inner_sums(self, sums: Sequence[Tensor]) -> Sequence[Tensor]:
        """Those of the wrapper's sums that are the inner emission's."""
        return sums

    @property
    def core(self) -> Emission:
        return self.inner.core

    # Priors

    @property
    def conjugate(self) -> dict[str, type]:  # type: ignore[override]
        return self.inner.conjugate

    def conjugate_priors(self, shape: tuple[int, ...]) -> Factors:
        return self.inner.conjugate_priors(shape)

    def accepts(self, shape: tuple[int, int]) -> dict[str, Any]:
        return self.inner.accepts(shape)

    def targets(self, shape: tuple[int, int]) -> dict[str, Target]:
        return self.inner.targets(shape)

    def under_priors(self, given: Factors, shape: tuple[int, int]) -> Self:
        return replace(self, inner=self.inner.under_priors(given, shape))

    def separated(self, shape: tuple[int, int]) -> Self:
        return replace(self, inner=cast(Emission, self.inner.separated(shape)))

    def tuned(self, strength: float | None, sums: Sequence[Tensor]) -> Self:
        return replace(self, inner=self.inner.tuned(strength, self.inner_sums(sums)))

    def prior_penalty(self, n_rows: float) -> float:
        return self.inner.prior_penalty(n_rows)

    # The global step and the bound

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.inner.separable

    def start(self, prior: Factors) -> Factors:
        return self.inner.start(prior)

    def update(self, prior: Factors, q: Factors, *sums: Tensor) -> Factors:
        return self.inner.update(prior, q, *self.inner_sums(sums))

    def expected_total(self, q: Factors, sums: Sequence[Tensor]) -> Tensor:
        return self.inner.expected_total(q, self.inner_sums(sums))

    def divergence(self, prior: Factors, q: Factors) -> Tensor | float:
        return self.inner.divergence(prior, q)

    # Using the fit

    @property
    def gaussian_in(self) -> GaussianIn:
        return self.inner.gaussian_in

    def point(self, q: Factors) -> Parameters:
        return self.inner.point(q)

    def distances(self, q: Factors) -> Tensor:
        return self.inner.distances(q)

    def moments(self, q: Factors) -> tuple[Tensor, Tensor]:
        return self.inner.moments(q)

    def shapes(self, q: Factors) -> Shapes | None:
        return self.inner.shapes(q)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()
