"""A fit on rows that are given afterwards: links and row weights never depend on recognising the table."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixzoo
from mixzoo import LPD, BayesianMixture, GaussianMixture, evidence
from tests.helpers import assert_pyro_agrees, blobs, dataset

PAIRS = {"must_link": [(0, 1), (1, 2), (5, 6)], "cannot_link": [(0, 5), (3, 4)]}
FORMAT_1 = Path(__file__).parent.parent / "persistence" / "saved" / "format-1"


def field(potential="potts", **settings):
    own = {"supervision": "hmrf", "potential": potential, "link_strength": 2, "covariance_type": "diag"}
    return BayesianMixture(2, **own, random_state=0, **settings)


def bound(guide):
    rows = guide.model.rows
    return float(guide.bound(guide.statistics(rows, guide.responsibilities(rows))))


@pytest.fixture(scope="module")
def linked():
    X = blobs(9, 2, centers=2, spread=3)[0]
    return field().fit(X, must_link=PAIRS["must_link"]), X


@pytest.mark.parametrize("potential", ["potts", "kl"])
@pytest.mark.parametrize(
    "change", [lambda X: X.round(4), lambda X: X.astype(np.float32), lambda X: X.round(1)]
)
def test_a_rounded_table_keeps_the_links(potential, change):
    X = blobs(30, 2, spread=5)[0]
    fitted = field(potential).fit(X, **PAIRS)
    model, guide = fitted.to_pyro(change(X))
    assert model.supervision.groups[:8].tolist() == [1, 1, 1, 0, 0, 2, 2, 0]
    assert model.supervision.cannot_link.tolist() == fitted.cannot_link_.tolist() == [[0, 5], [3, 4]]
    assert bound(guide) == pytest.approx(fitted.objective_history_[-1], abs=0.1)


@pytest.mark.slow
def test_the_evidence_of_a_rounded_table_stays_above_the_bound(linked):
    fitted, X = linked
    exact, rounded = (evidence(fitted, table, method="exact").value for table in (X, X.round(4)))
    assert rounded == pytest.approx(exact, abs=1e-3)
    assert rounded > fitted.elbo_
    assert abs(evidence(fitted, X, method="exact", must_link=[]).value - exact) > 0.5


def test_another_length_is_refused_unless_its_links_are_given(linked):
    fitted, X = linked
    for call in (fitted.to_pyro, partial(evidence, fitted)):
        with pytest.raises(
            ValueError, match=r"cannot take the fit's must_link.*9 rows, and X has 6.*must_link=\[\]"
        ):
            call(X[:6])
    model, guide = fitted.to_pyro(X[:6], must_link=[(3, 4)], cannot_link=[(0, 1)])
    assert model.supervision.groups.tolist() == [0, 0, 0, 1, 1, 0]
    assert_pyro_agrees(bound(guide), model, guide)
    assert not fitted.to_pyro(X[:6], must_link=[])[0].supervision.groups.any()


def test_labels_that_contradict_the_fits_links_are_refused():
    X, y = blobs(9, 2)[0], np.array([-1, -1, -1, 0, 0, 1, 1, -1, -1])
    fitted = field().fit(X, y, must_link=[(0, 1)])
    with pytest.raises(
        ValueError, match=r"cannot take the fit's must_link.*Rows 0 and 1 have different labels"
    ):
        fitted.to_pyro(X, [0, 1, *y[2:]])


def test_a_field_of_labels_alone_takes_any_table():
    X, y, _ = blobs(30, 2, centers=2, labelled=0.4)
    model, guide = field().fit(X, y).to_pyro(X[:20], y[:20])
    assert model.supervision.groups.tolist() == (y[:20] + 1).tolist()
    assert_pyro_agrees(bound(guide), model, guide)


def test_a_format_1_field_keeps_its_links_and_says_what_it_cannot_know():
    X = pd.DataFrame(blobs(24, 3, spread=5)[0]).add_prefix("gène ")
    pairs_only = mixzoo.load(FORMAT_1 / "potts-pairs.mixzoo")
    assert pairs_only.to_pyro(X.round(2))[0].supervision.groups[:7].tolist() == [1, 1, 1, 0, 0, 2, 2]
    with pytest.raises(ValueError, match="cannot take the fit's must_link and cannot_link"):
        pairs_only.to_pyro(X[:10])
    with pytest.warns(UserWarning, match="format 1.*must_link"):
        model, _ = mixzoo.load(FORMAT_1 / "potts-labels.mixzoo").to_pyro(X[:4], ["a", "a", None, None])
    assert model.supervision.groups.tolist() == [1, 1, 0, 0]


def test_row_weights_are_the_fits_or_the_rule_or_given():
    X, y, _ = blobs(60, 3, spread=0.5, labelled=0.3)
    y[y == 2] = -1
    fitted = BayesianMixture(unlabelled_weight=0.1, random_state=0).fit(X, y)
    # The discovered class counts as if it had been labelled at the usual rate.
    assert set(fitted.row_weights_) == {1, 0.1, (y >= 0).mean()}
    model, guide = fitted.to_pyro(X.round(4), y)
    assert model.row_weights.tolist() == fitted.row_weights_.tolist()
    assert bound(guide) == pytest.approx(fitted.objective_history_[-1], abs=1e-2)
    assert fitted.to_pyro(X[:30], y[:30])[0].row_weights.tolist() == np.where(y[:30] < 0, 0.1, 1).tolist()
    model, guide = fitted.to_pyro(X, y, row_weights=np.linspace(0, 1, 60))
    assert model.row_weights[0] == 0
    assert_pyro_agrees(bound(guide), model, guide)
    assert fitted.to_pyro(X, y, row_weights=np.ones(60))[1].not_a_bound is None


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (GaussianMixture(), {"row_weights": [1.0]}, "45 finite numbers"),
        (GaussianMixture(), {"row_weights": -np.ones(45)}, "at least 0"),
        (GaussianMixture(), {"must_link": [(0, 1)]}, "need supervision='hmrf'"),
        (LPD(n_init=1), {"row_weights": np.ones(45)}, "not LPD"),
        (field(), {"row_weights": np.ones(45)}, "no random field"),
    ],
)
def test_arguments_that_a_model_cannot_take_are_named(estimator, options, message):
    X = blobs()[0]
    with pytest.raises(ValueError, match=message):
        estimator.set_params(random_state=0).fit(X).to_pyro(X, **options)


@pytest.mark.parametrize("method", ["vb", "marginalized"])
def test_lpd_returns_to_its_optimum_on_a_rounded_table_and_not_on_a_reordered_one(method):
    X = dataset("wine")[0]
    fitted = LPD(3, method, n_init=1, random_state=0).fit(X)
    assert bound(fitted.to_pyro(X + 1e-4)[1]) == pytest.approx(fitted.elbo_, abs=0.1)
    assert bound(fitted.to_pyro(X[::-1])[1]) > fitted.elbo_ - 1
