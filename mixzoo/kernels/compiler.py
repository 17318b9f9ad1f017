"""How numba compiles the kernels."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

# All of fastmath but the flags that would compile the tests for NaN away.
_FLAGS = {"contract", "reassoc", "arcp", "nsz"}


@cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, cached on disk where a cache can be written."""
    # numba notices an edit only to a function's own file, and not to the code that it inlines. It names the cache's
    # files after the function, so with this name an edit to any kernel compiles them all anew.
    function.__qualname__ += f"_{_sources_digest()}"
    options: dict[str, Any] = {"nogil": True, "fastmath": _FLAGS, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
