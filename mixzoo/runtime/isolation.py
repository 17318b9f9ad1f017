"""Keeping Pyro's and torch's state apart from the caller's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from pyro.poutine.runtime import _DIM_ALLOCATOR

# Pyro's handlers, its parameter store and torch's generator belong to the process, so threads take turns with them.
_PYRO = threading.RLock()


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Use a private random stream and parameter store, and leave the caller's as they were.

    One thread at a time is inside. So it must not wait there for another thread that needs to get in.
    """
    with (
        _PYRO,
        torch.random.fork_rng(devices=[]),
        _private_params(),
        pyro.validation_enabled(False),
    ):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def _private_params() -> Iterator[None]:
    store = pyro.get_param_store()
    # Pyro's own scope strips the caller's parameters of an attribute that a running step of SVI still needs.
    attributes = [(value, dict(vars(value))) for _, value in store.named_parameters()]
    try:
        with store.scope():
            yield
    finally:
        for value, own in attributes:
            vars(value).update(own)


@contextmanager
def outside_plates() -> Iterator[None]:
    """Free the names and dimensions of the plates that are open. `poutine.block` leaves those taken."""
    outer, _DIM_ALLOCATOR._stack = _DIM_ALLOCATOR._stack, []  # noqa: SLF001
    try:
        yield
    finally:
        _DIM_ALLOCATOR._stack = outer  # noqa: SLF001
