"""Whether a kernel applies, and its arguments in the one type for which it is compiled."""

import numpy as np
from torch import Tensor


def keeps(instance: object, family: type, *methods: str) -> bool:
    """Whether an object is of the family that a kernel was written for, with these methods unchanged."""
    kind = type(instance)
    return issubclass(kind, family) and all(getattr(kind, name) is getattr(family, name) for name in methods)


def array(values: Tensor | np.ndarray) -> np.ndarray:
    """A read-only C-ordered view or copy: one type for numba, so each kernel compiles once."""
    view = np.ascontiguousarray(values if isinstance(values, np.ndarray) else values.numpy()).view()
    view.setflags(write=False)
    return view


def doubles(values: np.ndarray) -> np.ndarray:
    return array(np.asarray(values, dtype=np.float64))
