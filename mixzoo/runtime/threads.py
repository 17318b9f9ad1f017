"""Sharing the cores. torch, BLAS and the sweeps each have threads, and only one kind may work at a time."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


class _Background:
    """What work in the background knows of the thread that started it."""

    caller_is_busy = True
    is_cancelled = False


_background: ContextVar[_Background | None] = ContextVar("background", default=None)


@cache
def _libraries(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


@cache
def _mkl() -> ctypes.CDLL | None:
    """torch's own library, if MKL is linked into it. threadpoolctl cannot see MKL there."""
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(str(path)), "MKL_Set_Num_Threads_Local"):
                return library
    return None


def _set_mkl_threads(threads: int) -> int:
    """Set this thread's own count, and return the one before. 0 means that of the process."""
    library = _mkl()
    return 0 if library is None else int(library.MKL_Set_Num_Threads_Local(threads))


class _SerialBlas:
    """BLAS has one setting for the process, so the first fit in lowers it and the last one out restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _libraries("blas").limit(limits=1)
            self.users += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_serial_blas = _SerialBlas()


@contextmanager
def serial_libraries(workers: int | None = None) -> Iterator[None]:
    """Run torch and BLAS on one thread, and lend torch's thread count, or ``workers``, to `map_in_threads`.

    All work starts here, and some needs gradients, so a caller's `torch.no_grad` is suspended too.
    """
    if _workers.get() is not None and workers is None:
        yield
        return
    threads = torch.get_num_threads()
    token, mkl_threads = _workers.set(workers or threads), _set_mkl_threads(1)
    try:
        with (
            _serial_blas,
            _libraries("openmp").limit(limits=1),
            torch.inference_mode(False),
            torch.enable_grad(),
        ):
            yield
    finally:
        _set_mkl_threads(mkl_threads)
        _workers.reset(token)


def _start_worker() -> None:
    # torch sets a thread's OpenMP count on first use, which must come before ours.
    torch.get_num_threads()
    _libraries("openmp").limit(limits=1)
    _set_mkl_threads(1)
    _workers.set(1)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each size. A forked child inherits no threads, hence the process in the key."""
    return ThreadPoolExecutor(workers, "mixzoo", _start_worker)


def map_in_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Like `map`, in order, with few results waiting at any time."""
    workers = _workers.get() or torch.get_num_threads()
    if background := _background.get():
        if background.is_cancelled:
            raise CancelledError
        workers -= background.caller_is_busy
    if workers == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pool = _pool(workers, os.getpid())
    waiting: deque[Future[R]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def on_spare_cores(work: Callable[[], R]) -> Iterator[Callable[[], R]]:
    """Start work whose `map_in_threads` leaves one core to the caller. Call it inside `serial_libraries`.

    Yields a function that gives the work all the cores, and waits for its result. Without a spare core, the work only
    starts then.
    """
    if (_workers.get() or 1) == 1:
        yield work
        return
    context, background = copy_context(), _Background()
    context.run(_background.set, background)
    with ThreadPoolExecutor(1, "mixzoo-background", _start_worker) as executor:
        future = executor.submit(context.run, work)

        def finish() -> R:
            background.caller_is_busy = False
            return future.result()

        try:
            yield finish
        finally:
            background.is_cancelled = True
