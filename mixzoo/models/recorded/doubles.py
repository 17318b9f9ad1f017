"""Running a user's code in float64, without changing torch's default dtype."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SHORT = (torch.float32, torch.float16, torch.bfloat16)
_NESTED = {list, tuple, dict}
# Half of a model's calls are these, which tell only a shape.
_OF_SHAPES = {Tensor.dim, Tensor.size, Tensor.numel, Tensor.__len__, cast(Any, Tensor.shape).__get__}

# torch's discrete distributions clamp their probabilities like this. A sparse Dirichlet's lie far below.
_EPSILON = torch.finfo(torch.float64).eps
_CLAMPED_PROBABILITIES = {"min": _EPSILON, "max": 1 - _EPSILON}
LEAST_PROBABILITY = 1e-300


def map_nested(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to all that lies within plain lists, tuples and dicts."""
    if (kind := type(value)) not in _NESTED:
        return change(value)
    if kind is dict:
        return {key: map_nested(change, item) for key, item in value.items()}
    return kind([map_nested(change, item) if type(item) in _NESTED else change(item) for item in value])


class InDoubles(TorchFunctionMode):
    """Within it, in this thread, every torch function takes and returns float64 in place of shorter floats.

    Attributes
    ----------
    met_short_data : bool
        Whether a shorter tensor came in from outside, so that the code's own constants may be rounded.
    """

    def __init__(self) -> None:
        super().__init__()
        self.met_short_data = False
        # Each shorter tensor has one float64 twin, so that an edit in place lasts. By the tensor's id.
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        # The code may hand on a tensor that it edited, to be read outside the mode.
        for short, twin in self._twins.values():
            if twin._version and twin.shape == short.shape:  # noqa: SLF001
                short.copy_(twin.detach())

    def _widen(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return torch.float64 if isinstance(value, torch.dtype) and value in _SHORT else value
        if value.dtype not in _SHORT:
            return value
        self.met_short_data = True
        if value.requires_grad or torch.is_inference_mode_enabled():
            return value.double()
        if id(value) not in self._twins:
            self._twins[id(value)] = value, value.double()
        return self._twins[id(value)][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _OF_SHAPES and id(args[0]) not in self._twins:
            return func(*args, **(kwargs or {}))
        if not all(type(each) is Tensor and each.dtype is torch.float64 for each in args):
            args = map_nested(self._widen, args)
        return self.widened(func, args, map_nested(self._widen, kwargs) if kwargs else {})

    def widened(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Make a call whose arguments are in float64."""
        if func is Tensor.float:
            func = Tensor.double
        elif func is Tensor.clamp and _are_numbers(kwargs) and kwargs == _CLAMPED_PROBABILITIES:
            kwargs["min"] = LEAST_PROBABILITY
        elif func is torch.where and not any(isinstance(each, Tensor) for each in args[1:]):
            # Between two plain numbers it would choose in float32.
            args = [
                torch.tensor(each, dtype=torch.float64) if isinstance(each, float) else each for each in args
            ]
        result = self.call(func, args, kwargs)
        if isinstance(result, Tensor) and result.dtype in _SHORT:
            if func in (torch.tensor, torch.as_tensor):
                # Made again, so that 0.1 is not first rounded to seven digits.
                kwargs["dtype"] = torch.float64
            else:
                func = _Widened(func)
            result = self.call(func, args, kwargs)
        return self.note(func, args, kwargs, result)

    def call(self, func: Any, args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)

    def twin(self, value: Tensor) -> Tensor:
        """What the code's calls get in place of this tensor."""
        return self._twins[id(value)][1] if id(value) in self._twins else value

    def note(self, func: Any, args: Any, kwargs: Any, result: Any) -> Any:
        """Sees every call as it was made, and returns its result."""
        return result


class _Widened:
    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.function(*args, **kwargs).double()


def _are_numbers(arguments: dict[str, Any]) -> bool:
    return all(isinstance(value, float) for value in arguments.values())
