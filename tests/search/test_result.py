"""An estimator holds one frozen result, and shows it as attributes."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from mixzoo import LPD, BayesianMixture, ConstrainedKMeans, GaussianMixture, HMRFKMeans, SeSProC
from tests.helpers import blobs

PYRO = [LPD(n_init=1), BayesianMixture(3, search=False), GaussianMixture(), SeSProC(3)]
every_estimator = pytest.mark.parametrize("estimator", [*PYRO, ConstrainedKMeans(3), HMRFKMeans(3)], ids=repr)


def fit(estimator, X, y=None):
    return clone(estimator).set_params(random_state=0).fit(X, y)


@every_estimator
def test_the_result_is_all_that_an_estimator_holds(estimator):
    X, y, _ = blobs(labelled=0.2)
    fitted = fit(estimator, X, y)
    assert [name for name in vars(fitted).keys() - fitted.get_params() if not name.endswith("_")] == []
    with pytest.raises(FrozenInstanceError):
        fitted.result_.header = None
    for twin in (type(fitted)().adopt(fitted.result_), pickle.loads(pickle.dumps(fitted))):
        assert vars(twin).keys() == vars(fitted).keys()
        np.testing.assert_array_equal(twin.predict_proba(X), fitted.predict_proba(X))


@every_estimator
def test_a_failed_fit_leaves_the_earlier_one_and_a_new_fit_nothing_of_it(estimator):
    X = pd.DataFrame(blobs()[0]).add_prefix("g")
    fitted = fit(estimator, X)
    before = dict(vars(fitted))
    with pytest.raises(ValueError, match="y has 2 labels"):
        fitted.fit(X.iloc[:, :2].to_numpy(), [0, 1])
    assert all(value is before[name] for name, value in vars(fitted).items())
    assert vars(fitted).keys() == before.keys()
    assert not hasattr(fitted.fit(X.to_numpy()), "feature_names_in_")


@pytest.mark.parametrize("estimator", PYRO, ids=repr)
def test_the_factors_are_the_guides(estimator):
    X = blobs()[0]
    fitted = fit(estimator, X)
    guide = fitted.to_pyro(X)[1]
    # LPD also lists its sampled alpha, which the guide holds fixed.
    assert fitted.factors_.keys() - guide.factors.keys() <= {"concentration"}
    assert all(fitted.factors_[name] is factor for name, factor in guide.factors.items())


def test_the_factors_are_on_the_standardised_scale():
    X = blobs()[0]
    fitted = fit(PYRO[1], X)
    np.testing.assert_allclose(fitted.factors_["gaussian"].loc.numpy() * X.std(0) + X.mean(0), fitted.means_)


def test_a_batch_makes_a_new_result():
    X = blobs()[0]
    fitted = fit(PYRO[1], X)
    first = fitted.result_
    assert fitted.partial_fit(X[:10]).result_ is not first
    assert (len(first.clustering.labels), len(fitted.labels_)) == (45, 10)
