"""From an estimator's settings to the runner of its search, with checkpoints if it asks for them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mixzoo.data.rows import Rows
from mixzoo.estimators.inputs.validation import check_positive
from mixzoo.models.priors import without_code
from mixzoo.persistence.checkpoints import Checkpoints
from mixzoo.search.runner import Runner

# Settings that change how a fit runs, and not what it finds.
_NO_BEARING = ("verbose", "n_jobs", "checkpoint", "checkpoint_every")


@contextmanager
def running(estimator: Any, rows: Rows, seed: int, *links: np.ndarray) -> Iterator[Runner]:
    """The runner of a search on these rows. Its checkpoints are removed once the search has succeeded."""
    checkpoints = None if estimator.checkpoint is None else _open_checkpoints(estimator, rows, links)
    title = f"Fitting {type(estimator).__name__}"
    yield Runner(
        title, seed, estimator.n_init, estimator.max_iter, estimator.tol, estimator.n_jobs, checkpoints
    )
    if checkpoints is not None:
        checkpoints.clear()


def _open_checkpoints(estimator: Any, rows: Rows, links: Sequence[np.ndarray]) -> Checkpoints:
    if not isinstance(estimator.random_state, int | np.integer):
        raise ValueError(
            "A fit can resume only if it is repeatable: give checkpoint a whole-number random_state."
        )
    check_positive("checkpoint_every", estimator.checkpoint_every, or_zero=True)
    settings = {
        name: value for name, value in estimator.get_params(deep=False).items() if name not in _NO_BEARING
    }
    if "priors" in settings:
        settings["priors"] = without_code(settings["priors"])
    job = [
        type(estimator).__name__,
        settings,
        links,
        len(rows),
        rows.fingerprint,
        rows.units.center,
        rows.units.scale,
    ]
    return Checkpoints(estimator.checkpoint, job, estimator.checkpoint_every)
