"""What you need to write your own emission, weights, model or guide. See docs/extending.md.

A part, which is an emission or a prior on the weights, may declare three class attributes. ``saved_as`` is its name
in a saved model, such as "mylab.exponential". ``saved_fields`` lists the constructor's arguments, which are saved
from the attributes of the same names. ``accepted_priors`` maps the name of each prior that a user may replace to
the class that it must have, or to ``constraints.real`` or ``constraints.positive``.
"""

from mixzoo.data.rows import Rows
from mixzoo.data.statistics import Statistics
from mixzoo.distributions.expectations import divergence, entropy, expected_log
from mixzoo.distributions.point import Point
from mixzoo.guides.base import Guide, Term
from mixzoo.guides.emissions.base import Emission
from mixzoo.guides.weights import (
    DirichletProcess,
    DirichletWeights,
    GammaDirichletProcess,
    PitmanYor,
    Weights,
)
from mixzoo.inference.ascent import ascend, begin
from mixzoo.models.base import Model

__all__ = [
    "DirichletProcess",
    "DirichletWeights",
    "Emission",
    "GammaDirichletProcess",
    "Guide",
    "Model",
    "PitmanYor",
    "Point",
    "Rows",
    "Statistics",
    "Term",
    "Weights",
    "ascend",
    "begin",
    "divergence",
    "entropy",
    "expected_log",
]
