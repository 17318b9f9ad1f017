import numpy as np
import torch
from pyro.distributions import MultivariateNormal

from mixzoo.distributions.logistic_normal import best_dirichlet, expected_gain, gain_derivatives


def test_the_derivatives_equal_autograd_s_and_vanish_at_the_optimum():
    rng = np.random.default_rng(0)
    root, counts = torch.tensor(rng.normal(size=(3, 5))), torch.tensor(rng.gamma(0.5, 20, (1, 4)))
    prior, logs = MultivariateNormal(root[:, 0], root @ root.T), torch.tensor(rng.normal(size=4))

    def gain(at):
        return expected_gain(prior, counts, at.exp()[None])[0]

    slope, hessian = gain_derivatives(prior, counts, logs.exp()[None])
    torch.testing.assert_close(slope[0], torch.autograd.functional.jacobian(gain, logs))
    torch.testing.assert_close(hessian[0], torch.autograd.functional.hessian(gain, logs))
    best = best_dirichlet(prior, counts, logs.exp()[None])[0].log()
    assert torch.autograd.functional.jacobian(gain, best).abs().max() < 1e-3
