"""Saved models: a zip file of JSON and NumPy arrays, with no pickle in it."""

import json
import os
import zipfile
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

import mixzoo
from mixzoo.io.atomic import replacing
from mixzoo.io.codec import UnknownPartError, decode, encode

__all__ = ["load", "save"]

FORMAT = 1
MANIFEST = "mixzoo.json"
ESTIMATORS = ("LPD", "BayesianMixture", "GaussianMixture", "SeSProC", "ConstrainedKMeans", "HMRFKMeans")


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    check_is_fitted(estimator)
    name = type(estimator).__name__
    if name not in ESTIMATORS:
        raise ValueError(f"Only mixzoo's own estimators can be saved, and {name} is none of them.")
    settings = estimator.get_params(deep=False)
    state = {key: value for key, value in vars(estimator).items() if key not in settings}
    if "_fitted_settings" in state:
        state["_fitted_settings"] = _portable(state["_fitted_settings"])
    arrays: list[np.ndarray] = []
    manifest = {
        "format": FORMAT,
        "written_by": f"mixzoo {mixzoo.__version__}",
        "estimator": name,
        "settings": {key: encode(value, arrays) for key, value in _portable(settings).items()},
        "state": {key: encode(value, arrays) for key, value in state.items()},
        "arrays": len(arrays),
    }
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
        for position, array in enumerate(arrays):
            with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def _portable(settings: dict[str, Any]) -> dict[str, Any]:
    """A generator object is not kept; a fit's results do not need it."""
    is_generator = isinstance(settings["random_state"], np.random.Generator | np.random.RandomState)
    return settings | {"random_state": None} if is_generator else settings


def load(path: str | os.PathLike[str]) -> Any:
    """Open an estimator written by its ``save`` method.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is no mixzoo model, or comes from a newer mixzoo.
    """
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a mixzoo model.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except (_RefusedError, UnknownPartError, MemoryError):
            raise
        except Exception as error:
            # Damage can surface as nearly any exception of zipfile, zlib, json or numpy.
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it from a copy, or fit again."
            ) from error


class _RefusedError(ValueError):
    """The file is whole, but not one that this version reads."""


def _read(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> Any:
    if MANIFEST not in archive.namelist():
        raise _RefusedError(f"{path} is not a mixzoo model: it is a zip file without {MANIFEST}.")
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["format"] > FORMAT or manifest["estimator"] not in ESTIMATORS:
        raise _RefusedError(
            f"{path} holds a {manifest['estimator']} in format {manifest['format']}, written by "
            f"{manifest['written_by']}. That is newer than this mixzoo, which reads format {FORMAT}. Upgrade mixzoo."
        )
    arrays = []
    for position in range(manifest["arrays"]):
        with archive.open(f"arrays/{position}.npy") as file:
            arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    settings, state = (
        {key: decode(value, arrays) for key, value in manifest[part].items()}
        for part in ("settings", "state")
    )
    estimator = getattr(mixzoo, manifest["estimator"])(**settings)
    vars(estimator).update(state)
    return estimator
