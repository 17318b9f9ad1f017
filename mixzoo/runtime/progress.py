"""Progress of long work, on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

# Takes the number of steps that are done.
Report = Callable[[int], None]

_display: ContextVar["Progress | None"] = ContextVar("display", default=None)
_depth: ContextVar[int] = ContextVar("depth", default=0)


@contextmanager
def show_progress(show: bool = True) -> Iterator[None]:
    """Show the tasks that start inside: as bars on a terminal, and elsewhere as a line for each main one."""
    if not show or _display.get() is not None:
        yield
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    live = console.is_terminal
    display = progress.Progress(
        *columns, console=console, transient=True, disable=not live, redirect_stdout=False
    )
    token = _display.set(display)
    try:
        if live:
            display.start()
        yield
    finally:
        if live:
            display.stop()
        _display.reset(token)


@contextmanager
def task(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of steps done. The total may be unknown."""
    display = _display.get()
    if display is None:
        yield lambda done: None
        return
    if display.disable and not _depth.get():
        display.console.print(f"{description} ...", markup=False, highlight=False)
    identifier, token = display.add_task(description, total=total), _depth.set(_depth.get() + 1)
    try:
        yield lambda done: display.update(identifier, completed=done)
    finally:
        _depth.reset(token)
        display.remove_task(identifier)


def counted(items: Iterable[T], report: Callable[[int], None]) -> Iterator[T]:
    for done, item in enumerate(items, 1):
        report(done)
        yield item


@contextmanager
def busy(description: str) -> Iterator[None]:
    """On a terminal, show that a step of unknown length is running, and any tasks inside it."""
    with show_progress(sys.stderr.isatty()):
        if (display := _display.get()) is None or display.disable:
            yield
        else:
            with task(description, None):
                yield
