"""Jobs on whichever joblib backend the caller has chosen."""

from collections.abc import Iterable, Iterator
from typing import Any

from joblib import Parallel, effective_n_jobs
from joblib.parallel import get_active_backend


def in_parallel(jobs: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    """The results of calls made with `joblib.delayed`, in order, and as they come where the backend allows that."""
    backend, _ = get_active_backend()
    if type(backend).__name__ == "MultiprocessingBackend":
        # It cannot pickle closures, and it forks, which hangs OpenMP. loky has processes too, and neither fault.
        return Parallel(effective_n_jobs(n_jobs), backend="loky", return_as="generator")(jobs)
    if getattr(backend, "supports_return_generator", False):
        return Parallel(n_jobs, return_as="generator")(jobs)
    return iter(Parallel(n_jobs)(jobs))
