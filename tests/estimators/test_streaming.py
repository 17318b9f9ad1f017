"""Small batches, and clusters that come late."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mixzoo
from mixzoo import LPD, BayesianMixture
from tests.helpers import blobs


def streamed(model, X, size, y=None):
    for start in range(0, len(X), size):
        model.partial_fit(X[start : start + size], None if y is None else y[start : start + size])
    return model


@pytest.mark.parametrize(
    "model",
    [BayesianMixture(n_repeats=0, random_state=0), LPD(4, n_init=2, random_state=0)],
    ids=["mixture", "LPD"],
)
@pytest.mark.slow
def test_batches_of_sixteen_find_the_clusters(model):
    X, _, truth = blobs(1200, 6, centers=4, spread=1)
    streamed(model, X, 16)
    assert adjusted_rand_score(truth, model.predict(X)) > 0.97
    assert (model.n_rows_seen_, model.n_batches_, len(model.labels_)) == (1200, 75, 16)
    assert model.result_.stream.early is None


@pytest.mark.parametrize(
    "settings", [{}, {"covariance_type": "diag"}, {"n_components": 8, "search": False}], ids=str
)
def test_a_later_batch_founds_a_cluster(settings):
    X, _, truth = blobs(2400, 4, centers=4, spread=0.6, seed=1)
    early = (np.arange(2400) < 1600) & (truth < 3)
    model = BayesianMixture(n_repeats=0, random_state=0, **settings).partial_fit(X[early])
    before = model.predict(X[early])
    streamed(model, X[1600:], 40)
    assert adjusted_rand_score(truth, model.predict(X)) > 0.98
    assert (model.predict(X[early]) == before).mean() > 0.99


def test_a_stream_without_news_founds_nothing():
    X = blobs(4000, 4, spread=0.6, seed=1)[0]
    model = streamed(BayesianMixture(n_repeats=0, random_state=0).partial_fit(X[:1000]), X[1000:], 100)
    assert model.predict_proba(X[:1]).shape == (1, 3)


def test_a_full_model_says_that_it_has_no_room():
    X, _, truth = blobs(2400, 4, centers=4, spread=0.6, seed=1)
    model = BayesianMixture(3, search=False, random_state=0).partial_fit(X[truth < 3])
    with pytest.warns(UserWarning, match="no component to spare"):
        model.partial_fit(X[:100])


def test_a_saved_stream_goes_on_as_it_would_have_and_learns_late_classes(tmp_path):
    X, y, truth = blobs(160, 3, spread=1, labelled=0.3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(site=np.array(["x", "y", None])[truth])
    y[:48][y[:48] == 2] = -1
    model = streamed(BayesianMixture(3, search=False, random_state=0), frame[:48], 16, y[:48])
    model.save(tmp_path / "m")
    first, second = (streamed(each, frame[48:], 16, y[48:]) for each in (model, mixzoo.load(tmp_path / "m")))
    np.testing.assert_array_equal(first.predict_proba(frame), second.predict_proba(frame))
    np.testing.assert_array_equal(first.predict(frame), truth)
