"""Saved models: the same predictions afterwards, and failures that lose nothing."""

import errno
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyro import distributions as dist
from sklearn.exceptions import NotFittedError

import mixzoo
from mixzoo.guides.emissions.discrete import Poisson
from tests.helpers import blobs, emitted

KEPT = Path(__file__).parent / "saved" / "format-1-more"


def table(features=3):
    X, y, _ = blobs(24, features, labelled=0.3)
    return pd.DataFrame(X).add_prefix("gène "), np.array(["a", "b", None, None])[y]


def cases():
    """Name -> estimator, X, y."""
    mixed, labels, settings = emitted("mixed", missing=0.1)
    plain = {"n_components": 3, "search": False}
    priors = {
        "mean": dist.StudentT(3.0),
        "correlation": dist.LKJCholesky(3, 2.0),
        "concentration": dist.Gamma(2.0, 1.0),
    }
    return {
        "lpd": (mixzoo.LPD(n_init=1), *table()),
        "lpd-map": (
            mixzoo.LPD(2, "map", alpha=[1, 2], n_init=1, priors={"scale": dist.LogNormal(0.0, 1.0)}),
            *table(),
        ),
        "bayesian": (mixzoo.BayesianMixture(), *table()),
        "bayesian-wide": (mixzoo.BayesianMixture(unlabelled_weight=0.5), *table(14)),
        "bayesian-mixed": (mixzoo.BayesianMixture(**plain, **settings), mixed, labels),
        "bayesian-hmrf": (mixzoo.BayesianMixture(3, supervision="hmrf"), *table()),
        "bayesian-potts": (mixzoo.BayesianMixture(3, supervision="hmrf", potential="potts"), *table()),
        "bayesian-priors": (mixzoo.BayesianMixture(**plain, priors=priors), *table()),
        "gaussian": (mixzoo.GaussianMixture(), *table()),
        "gaussian-diag": (mixzoo.GaussianMixture(3, "diag"), *table()),
        "sesproc": (mixzoo.SeSProC(3), *table()),
        "sesproc-vb": (mixzoo.SeSProC(3, "vb"), *table()),
        "constrained-kmeans": (mixzoo.ConstrainedKMeans(3), *table()),
        "hmrf-kmeans": (mixzoo.HMRFKMeans(3), *table()),
    }


@pytest.fixture(scope="module")
def fitted():
    return {
        name: (estimator.set_params(random_state=0, max_iter=5, tol=0).fit(X, y), X, y)
        for name, (estimator, X, y) in cases().items()
    }


@pytest.mark.slow
def test_a_new_process_predicts_identically(fitted, tmp_path):
    for name, (estimator, X, _) in fitted.items():
        estimator.save(tmp_path / f"{name}.mixzoo")
        X.to_pickle(tmp_path / f"{name}.frame")
    script = """
import pathlib, numpy, pandas, mixzoo
for path in pathlib.Path().glob("*.mixzoo"):
    model, X = mixzoo.load(path), pandas.read_pickle(path.with_suffix(".frame"))
    numpy.save(path.stem, numpy.column_stack([model.predict_proba(X), model.score_samples(X)]))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name, (estimator, X, _) in fitted.items():
        expected = np.column_stack([estimator.predict_proba(X), estimator.score_samples(X)])
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), expected, name)


def test_everything_else_comes_back(fitted, tmp_path):
    for estimator, X, y in fitted.values():
        estimator.save(tmp_path / "model")
        loaded = mixzoo.load(tmp_path / "model")
        assert vars(loaded).keys() == vars(estimator).keys()
        assert repr(loaded) == repr(estimator)
        for name in (
            "classes_",
            "feature_names_in_",
            "labels_",
            "membership_",
            "objective_history_",
            "elbo_",
        ):
            np.testing.assert_array_equal(getattr(loaded, name), getattr(estimator, name))
        pd.testing.assert_frame_equal(pd.DataFrame(loaded.sample(3)[0]), pd.DataFrame(estimator.sample(3)[0]))
        if hasattr(estimator, "to_pyro"):
            shares = [
                guide.responsibilities(model.rows)
                for model, guide in (each.to_pyro(X, y) for each in (loaded, estimator))
            ]
            np.testing.assert_allclose(*(next(iter(share.values())) for share in shares), atol=1e-12)


def test_no_pickle_is_written_or_read(fitted, tmp_path):
    fitted["bayesian-mixed"][0].save(tmp_path / "model")
    with (
        zipfile.ZipFile(tmp_path / "model") as archive,
        zipfile.ZipFile(tmp_path / "tampered", "w") as tampered,
    ):
        for member in archive.namelist():
            with tampered.open(member, "w") as file:
                if member == "arrays/0.npy":
                    np.save(file, np.array([print], dtype=object))
                else:
                    file.write(archive.read(member))
            if member != "mixzoo.json":
                assert np.load(archive.open(member), allow_pickle=False).dtype != object
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        mixzoo.load(tmp_path / "tampered")


def test_bad_files_are_named(tmp_path):
    whole, path = (KEPT / "gaussian.mixzoo").read_bytes(), tmp_path / "model"
    flipped = whole[:200] + bytes([whole[200] ^ 255]) + whole[201:]
    for content, message in [
        (b"", "truncated"),
        (whole[:-30], "truncated"),
        (flipped, "damaged"),
        (b"a,b\n1,2\n", "not a mixzoo model"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            mixzoo.load(path)
    newer = json.dumps({"format": 99, "estimator": "LPD", "written_by": "mixzoo 9.0"})
    for member, message in [
        ("sheet.xml", "not a mixzoo model"),
        ("mixzoo.json", r"format 99, written by mixzoo 9\.0.*Upgrade"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, newer)
        with pytest.raises(ValueError, match=message):
            mixzoo.load(path)
    with pytest.raises(NotFittedError):
        mixzoo.LPD().save(path)


def test_a_users_own_emission_needs_its_class(tmp_path):
    kind = type("Tally", (Poisson,), {"__module__": __name__})
    X = emitted("poisson")[0]
    estimator = mixzoo.BayesianMixture(2, emission=kind(), search=False, random_state=0).fit(X)
    estimator.save(tmp_path / "model")
    np.testing.assert_array_equal(
        mixzoo.load(tmp_path / "model").predict_proba(X), estimator.predict_proba(X)
    )
    kind.saved_as = "user:Renamed"
    with pytest.raises(ValueError, match="your own class Tally"):
        mixzoo.load(tmp_path / "model")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
def test_a_full_disk_or_a_kill_leaves_the_earlier_file_whole(tmp_path):
    earlier, path = (KEPT / "lpd.mixzoo").read_bytes(), tmp_path / "model"
    path.write_bytes(earlier)
    script = """
import os, resource, signal, sys, numpy, mixzoo
model = mixzoo.load(sys.argv[1])
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
try:
    model.save("model")
except OSError as error:
    print(error.errno, os.listdir(), flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
model.save("model")
"""
    done = subprocess.run(
        [sys.executable, "-c", script, KEPT / "gaussian.mixzoo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.strip(), done.returncode) == (f"{errno.EFBIG} ['model']", -signal.SIGKILL)
    assert path.read_bytes() == earlier
