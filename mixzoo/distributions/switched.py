"""The joint factor of an indicator and the real parameter whose prior it switches."""

from typing import Any, ClassVar

import pyro.distributions as dist
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor


class SwitchedNormal(TorchDistribution):
    """Independent normals given an indicator. As a distribution, it is each entry's marginal.

    Parameters
    ----------
    logits : Tensor of shape (levels, *indicator's shape)
        The indicator's shape broadcasts to the parameter's.
    locs, scales : Tensor of shape (levels, *shape)
    switch : str
        The indicator's site.
    is_bernoulli : bool
        Whether that site is a Bernoulli, and not a Categorical.
    is_transposed : bool
        Whether the parameter has the last two dimensions the other way round.
    """

    arg_constraints: ClassVar = {
        "logits": constraints.real,
        "locs": constraints.real,
        "scales": constraints.positive,
    }
    settings: ClassVar = ("switch", "is_bernoulli", "is_transposed")
    support = constraints.real

    def __init__(
        self,
        logits: Tensor,
        locs: Tensor,
        scales: Tensor,
        switch: str,
        is_bernoulli: bool,
        is_transposed: bool,
        validate_args: bool = False,
    ) -> None:
        self.logits, self.locs, self.scales = logits, locs, scales
        self.switch, self.is_bernoulli, self.is_transposed = switch, is_bernoulli, is_transposed
        shares = logits.softmax(0).reshape(len(logits), *self._aligned_shape)
        mean = (shares * locs).sum(0)
        self.loc = self._turned(mean)
        self._variance = self._turned((shares * (scales.square() + (locs - mean).square())).sum(0))
        super().__init__(self.loc.shape, validate_args=False)

    @property
    def _aligned_shape(self) -> tuple[int, ...]:
        return (1,) * (self.locs.dim() - self.logits.dim()) + self.logits.shape[1:]

    def _turned(self, values: Tensor) -> Tensor:
        return values.mT if self.is_transposed else values

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self._variance

    @property
    def scale(self) -> Tensor:
        return self.stddev

    @property
    def indicator(self) -> TorchDistribution:
        if self.is_bernoulli:
            return dist.Bernoulli(logits=self.logits[1] - self.logits[0], validate_args=False)
        return dist.Categorical(logits=self.logits.movedim(0, -1), validate_args=False)

    def given(self, value: Tensor) -> dist.Normal:
        """The parameter given values of the indicator, whose leading dimensions it keeps."""
        leading = value.shape[: value.dim() - self.logits.dim() + 1]
        levels = value.long().reshape(-1, *self._aligned_shape).expand(-1, *self.locs.shape[1:])
        loc, scale = (
            self._turned(each.gather(0, levels).reshape(*leading, *each.shape[1:]))
            for each in (self.locs, self.scales)
        )
        return dist.Normal(loc, scale, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.given(self.indicator.sample(sample_shape)).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        log_shares = self.logits.log_softmax(0).reshape(len(self.logits), *self._aligned_shape)
        at_levels = self._turned(value).unsqueeze(-self.locs.dim())
        joint = log_shares + dist.Normal(self.locs, self.scales, validate_args=False).log_prob(at_levels)
        return self._turned(joint.logsumexp(-self.locs.dim()))
