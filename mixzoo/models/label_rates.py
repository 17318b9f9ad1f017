"""Where labels are expected and absent: a spike-and-slab prior on each component's labelling rate.

It extends Miller and Browning (2003). The components are given, and the model is of how many labelled rows each holds.

Each class is labelled at the table's usual rate or, less probably, at one of its own. A component that holds most
of a class's labels is always known.
"""

from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from mixzoo.distributions.doubles import tensor

# The chances of a label that a class can have, all equally likely beforehand.
RATES = torch.logspace(-3.5, -0.01, 36, dtype=torch.float64)
# A table is labelled evenly or unevenly, with this prior. In each case a class has this chance of being labelled at a
# rate of its own, and not at the table's usual one.
EVENNESS, OWN_RATE = tensor([0.95, 0.05]), tensor([0.005, 0.8])
# A component's rate as a multiple of its class's. The first is the slab: a known component. The rest are the spike: a
# new one, which may have caught a few rows of its neighbours.
MULTIPLES = tensor([1.0, 0.0, 0.15, 0.35])
SPIKE = tensor([0.4, 0.35, 0.25])


@dataclass(frozen=True)
class LabelRates:
    sizes: Tensor  # (components,): the rows that each holds
    labelled: Tensor  # (components,): how many of those are labelled
    nearest_class: Tensor  # (components,): the class that each is of, unless it is new
    prior_new: Tensor  # (components,): the chance that each is new

    def __call__(self) -> None:
        evenness = pyro.sample("evenness", dist.Categorical(EVENNESS))
        usual = pyro.sample("usual_rate", dist.Categorical(torch.ones_like(RATES)))
        classes = self.nearest_class.unique().tolist()
        for index in pyro.plate("classes", len(classes)):
            own = torch.nonzero(self.nearest_class == classes[index])[:, 0]
            rate = RATES[pyro.sample(f"rate_{index}", dist.Categorical(rate_prior()[evenness, usual]))]
            with pyro.plate(f"components_{index}", len(own)):
                kind = pyro.sample(f"kind_{index}", dist.Categorical(self.kind_prior()[own]))
                labels = dist.Binomial(self.sizes[own], MULTIPLES[kind] * rate)
                pyro.sample(f"labelled_{index}", labels, obs=self.labelled[own])

    def kind_prior(self) -> Tensor:
        """The prior of each of `MULTIPLES`, shape (components, multiples)."""
        new = self.prior_new[..., None]
        return torch.cat([1 - new, new * SPIKE], -1)


def rate_prior() -> Tensor:
    """The prior of a class's rate, shape (evenness, usual rates, rates)."""
    own = OWN_RATE[:, None, None]
    return (1 - own) * torch.eye(len(RATES), dtype=torch.float64) + own / len(RATES)
