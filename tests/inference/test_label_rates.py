"""The posterior of the labelling rates, against Pyro's enumeration of the model."""

import pytest
import torch
from pyro.infer import TraceEnum_ELBO, config_enumerate

from mixzoo.distributions.doubles import tensor
from mixzoo.inference.label_rates import probability_new
from mixzoo.models.label_rates import LabelRates
from mixzoo.runtime.isolation import isolated


def model(sizes, labelled, classes):
    priors = torch.linspace(0.1, 0.2, len(sizes)).double()
    return LabelRates(tensor(sizes), tensor(labelled), torch.tensor(classes), priors)


def test_the_posterior_is_pyros():
    rates = model([30, 25, 40, 20, 12], [6, 1, 9, 0, 3], [0, 0, 2, 2, 2])
    with isolated(0):
        marginals = TraceEnum_ELBO(max_plate_nesting=1).compute_marginals(
            config_enumerate(rates), lambda: None
        )
    expected = torch.cat([1 - marginals[f"kind_{index}"].probs.reshape(-1, 4)[:, 0] for index in range(2)])
    assert probability_new(rates).tolist() == pytest.approx(expected.tolist(), abs=1e-9)


def test_a_component_without_labels_is_new_only_where_labels_were_expected():
    sizes, classes = [50] * 7, [0, 0, 1, 1, 2, 2, 2]
    assert probability_new(model(sizes, [10, 10, 10, 10, 10, 10, 0], classes))[-1] > 0.99
    assert probability_new(model(sizes, [40, 40, 15, 15, 1, 1, 0], classes))[-1] < 0.5
