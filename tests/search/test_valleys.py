"""The density between components, under full and diagonal covariances."""

import numpy as np
import pytest
import torch
from scipy import stats

from mixzoo import BayesianMixture
from mixzoo.guides.emissions.base import Shapes
from mixzoo.search.default.valleys import _ridges, _surplus_between


def both_forms(means, variances):
    means, variances = torch.tensor(means), torch.tensor(variances)
    return Shapes(means, variances), Shapes(means, variances.diag_embed())


@pytest.mark.parametrize("form", [0, 1], ids=["diagonal", "full"])
def test_between_equal_covariances_the_ridge_is_the_straight_line(form):
    means, variances = np.array([[0.0, 1.0, 2.0], [3.0, -1.0, 2.5]]), np.array([0.5, 2.0, 1.0])
    shapes = both_forms(means, np.stack([variances, variances]))[form]
    pairs, (heights,) = _ridges(*shapes.in_blocks([0, 1]), torch.tensor([30.0, 10.0]).double())
    line = np.linspace(*means, len(heights))
    first, second = (stats.multivariate_normal(mean, variances).pdf(line) for mean in means)
    assert pairs.tolist() == [[0, 1]]
    assert heights - 1.5 * np.log(2 * np.pi) == pytest.approx(np.log(30 * first + 10 * second))


def test_variances_give_what_their_diagonal_matrices_give():
    rng = np.random.default_rng(0)
    forms, sizes = both_forms(rng.normal(0, 2, (4, 5)), rng.gamma(2.0, size=(4, 5))), torch.ones(4).double()
    diagonal, full = (_ridges(*shapes.in_blocks(np.arange(4)), sizes)[1] for shapes in forms)
    assert diagonal == pytest.approx(full, abs=1e-9)

    between, membership = np.linspace(*forms[0].means[:2].numpy(), 200), np.full((200, 4), 0.25)
    diagonal, full = (_surplus_between(between, membership, shapes, 0, 1) for shapes in forms)
    assert diagonal == pytest.approx(full, abs=1e-9)
    assert full > 0


@pytest.mark.parametrize("covariance_type", ["diag", "spherical"])
def test_a_wide_diagonal_fit_makes_no_matrix_over_its_features(covariance_type):
    X = np.random.default_rng(0).normal(size=(40, 600)) + 3 * (np.arange(40) % 2)[:, None]
    model = BayesianMixture(covariance_type=covariance_type, join_components=True, random_state=0)
    with torch.profiler.profile(record_shapes=True) as profile:
        model.fit(X)
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    assert any(600 in shape for shape in shapes)
    assert not [shape for shape in shapes if shape.count(600) > 1]
    assert np.bincount(model.labels_).tolist() == [20, 20]
