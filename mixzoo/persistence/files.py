"""Model files: an estimator's name, its settings and its result."""

import os
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from mixzoo.models.priors import without_code
from mixzoo.persistence import format1
from mixzoo.persistence.container import RefusedError, read_container, write_container
from mixzoo.persistence.schema import read_result, write_result
from mixzoo.persistence.values import decode, encode
from mixzoo.search.kmeans import KMeansResult
from mixzoo.search.result import Result

FORMAT = 2
MEAN_FIELD = "MeanField"

# Each turns the manifest of its format into that of the next.
MIGRATIONS = {1: format1.migrate}


class SavedModel(NamedTuple):
    estimator: str  # the public name of its class
    settings: dict[str, Any]  # the constructor's arguments
    result: Result | KMeansResult


def write_model(model: SavedModel, path: str | os.PathLike[str]) -> None:
    settings = dict(model.settings)
    # A generator object is not kept. The result has the seed that was drawn from it.
    if isinstance(settings["random_state"], np.random.Generator | np.random.RandomState):
        settings["random_state"] = None
    if "priors" in settings:
        settings["priors"] = without_code(settings["priors"])
    arrays: list[np.ndarray] = []
    content = {"estimator": model.estimator, "settings": settings, "result": write_result(model.result)}
    write_container(path, FORMAT, encode(content, arrays), arrays)


def read_model(path: str | os.PathLike[str], estimators: Collection[str]) -> SavedModel:
    """The content of a file of any format so far, which must hold one of these estimators."""

    def build(manifest: dict[str, Any], arrays: list[np.ndarray]) -> SavedModel:
        if manifest.get("estimator") == MEAN_FIELD:
            raise RefusedError(
                f"{path} holds a MeanField, which needs its model. Use MeanField.load(path, model)."
            )
        if manifest.get("estimator") not in estimators:
            raise RefusedError(
                f"{path} holds no estimator that this mixzoo knows. It was written by {manifest['written_by']}."
            )
        while manifest["format"] < FORMAT:
            manifest = MIGRATIONS[manifest["format"]](manifest, arrays)
        result = read_result(decode(manifest["result"], arrays))
        return SavedModel(manifest["estimator"], decode(manifest["settings"], arrays), result)

    return read_container(path, FORMAT, build)
