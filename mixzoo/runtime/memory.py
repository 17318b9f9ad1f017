"""Refusing work that cannot fit in memory, before it starts.

Limits set by ``ulimit`` count.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_MEMBERSHIPS, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# Jobs below this are not worth asking the system about.
_SMALL = 2**28


def memory_limit() -> int:
    """The machine's memory, or less where a container, Slurm, systemd or `ulimit` limits this process."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    if hasattr(process := psutil.Process(), "rlimit"):
        # What `ulimit -v` and `ulimit -d` allow has to hold the libraries too.
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (allowed := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(0, allowed - taken))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """The limits of this process's control group and of every group above it, in both versions of the layout."""
    try:
        lines = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        lines = []
    # Inside a container its own group is the root, whatever the listing calls it.
    for line in ["0::/", "0:memory:/", *lines]:
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _CONTROL_GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CONTROL_GROUPS / controllers / folder / "memory.limit_in_bytes"


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the search for cycles, which takes a fifth of the time of building many small objects that all stay."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def check_memory(n_doubles: float, what: str, advice: str) -> None:
    if 8 * n_doubles > _SMALL and 8 * n_doubles > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would need about {_gigabytes(8 * n_doubles)}, "
            f"and this process may use {_gigabytes(limit)}. {advice}"
        )


def _gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.{int(n_bytes < 1e10)}f} GB"
