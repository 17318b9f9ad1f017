"""Readers from other packages: importing them on demand and reporting their failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class MissingReaderError(ImportError, ValueError):
    """The ``files`` extra is needed. Being a ValueError too, this is reported like any bad input."""


def import_reader(module: str, kind: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        package = "liac-arff" if module == "arff" else module.partition(".")[0]
        raise MissingReaderError(
            f"Reading {kind} files needs {package}. Install mixzoo with its 'files' extra."
        ) from error


@contextmanager
def reading_as(kind: str, subject: str = "This") -> Iterator[None]:
    """Give one error for a damaged file, for which each reader has a zoo of exceptions of its own."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{subject} is not a readable {kind} file ({error}).") from error
