"""What you need to write your own emission, weights, model or guide. See docs/extending.md."""

from mixzoo.guides.base import Guide, Term
from mixzoo.guides.emissions import Emission
from mixzoo.guides.factors import Point, divergence, entropy, expected_log
from mixzoo.guides.statistics import Statistics
from mixzoo.guides.weights import (
    DirichletProcess,
    DirichletWeights,
    GammaDirichletProcess,
    PitmanYor,
    Weights,
)
from mixzoo.inference.ascent import ascend, begin
from mixzoo.models.base import Model
from mixzoo.models.rows import Rows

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
