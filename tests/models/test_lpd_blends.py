import numpy as np
import pytest
from scipy.special import betaln

from mixzoo.models.lpd_blends import dirichlet_rule


@pytest.mark.parametrize(
    "alpha", [(0.5, 0.5), (0.01, 0.01), (1e4, 0.01), (0.01, 1e4), (2000.0, 3000.0)], ids=str
)
def test_the_rule_has_the_dirichlets_moments_at_any_concentration(alpha):
    nodes, weights = dirichlet_rule(np.array(alpha), 13)
    for powers in np.array([(0, 0), (13, 0), (6, 7), (1, 2)]):
        exact = betaln(*(alpha + powers)) - betaln(*alpha)
        assert np.log(weights @ (nodes**powers).prod(1)) == pytest.approx(exact, abs=1e-6)
