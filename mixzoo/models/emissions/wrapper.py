"""An emission that is built around another, as heavy tails, detection floors and a background are."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from mixzoo.data.units import Units
from mixzoo.distributions.joint import Factors, Parameters
from mixzoo.models.base import Variable
from mixzoo.models.emissions.base import EmissionModel


@dataclass
class WrapperModel(EmissionModel):
    """It has the parameters and priors of ``inner``, and changes how they generate a row."""

    standardised: ClassVar[bool] = True

    inner: EmissionModel

    def priors(self, shape: tuple[int, int]) -> Factors:
        return self.inner.priors(shape)

    def without_floor(self) -> Self:
        return replace(self, inner=self.inner.without_floor())

    def replicate(self, parameters: Parameters, x: Tensor) -> Tensor:
        return self.inner.replicate(parameters, x)

    def variables(self, parameters: Parameters, units: Units) -> dict[str, Variable]:
        return self.inner.variables(parameters, units)
