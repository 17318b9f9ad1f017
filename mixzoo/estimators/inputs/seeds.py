"""From ``random_state`` to a seed. None draws from NumPy's global generator, so it follows `numpy.random.seed`."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))


def as_random_state(random_state: Any) -> np.random.RandomState:
    is_generator = isinstance(random_state, np.random.Generator)
    return check_random_state(draw_seed(random_state) if is_generator else random_state)
