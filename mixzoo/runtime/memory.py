"""Refusing work that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIPS, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# Jobs below this are not worth asking the system about.
_SMALL = 2**28


def memory_limit() -> int:
    """The machine's memory, or less where a container, Slurm or systemd limits this process."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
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


def check_memory(n_doubles: float, what: str, advice: str) -> None:
    if 8 * n_doubles > _SMALL and 8 * n_doubles > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would need about {8 * n_doubles / 1e9:,.0f} GB, "
            f"and this process may use {limit / 1e9:,.0f} GB. {advice}"
        )
