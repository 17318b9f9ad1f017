"""Running a model that subsamples on all of its rows.

The model has to pick its rows by the plate's own indices, or with `pyro.subsample`.
"""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger

from mixzoo.models.recorded.tape import UnsupportedModelError, quoted


class _SeesAllRows(Messenger):
    def __init__(self, plates: set[str]) -> None:
        super().__init__()
        self.plates = plates

    def _pyro_sample(self, node: Any) -> None:
        for frame in node["cond_indep_stack"] if self.plates and node["is_observed"] else ():
            if frame.name in self.plates and frame.vectorized and hasattr(node["value"], "shape"):
                shape, dim = node["value"].shape, frame.dim - node["fn"].event_dim
                if len(shape) >= -dim and shape[dim] not in (1, frame.size):
                    raise ValueError(f"{node['name']!r} observes {shape[dim]} rows of {frame.size}.")


def on_all_rows(function: Callable[[], object]) -> object:
    """Call the function with every plate at its full size. Call it inside `isolated`.

    A handler can replace a plate's indices but not their number, so the plate's own method is replaced for the call.
    """
    choose, subsampled = SubsampleMessenger._subsample, set[str]()  # noqa: SLF001

    def choose_all(
        name: str, size: Any = None, subsample_size: Any = None, subsample: Any = None, *rest: Any
    ) -> Any:
        n_chosen = subsample_size if subsample is None else len(subsample)
        if size is None or n_chosen in (None, size):
            return choose(name, size, subsample_size, subsample, *rest)
        subsampled.add(name)
        return choose(name, size, None, None, *rest)

    try:
        with (
            patch.object(SubsampleMessenger, "_subsample", staticmethod(choose_all)),
            _SeesAllRows(subsampled),
        ):
            return function()
    except (ValueError, RuntimeError, IndexError) as error:
        if subsampled and not isinstance(error, UnsupportedModelError):
            error.add_note(
                f"The plate {quoted(subsampled)} subsamples, and was run on all its rows. Pass all the data, and pick "
                "the rows by the plate's own indices or with pyro.subsample."
            )
        raise
