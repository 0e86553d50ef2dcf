"""How far a user's condition is from holding, read from the comparisons that it is made of."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from epi_lightning._errors import ConfigError

Term = Callable[[Tensor], Tensor]

_SAME = ("bool", "float", "double", "to", "clone", "contiguous")
_RESHAPED = ("getitem", "reshape", "view", "squeeze", "unsqueeze", "flatten")


def _scaled(difference: Tensor) -> Tensor:
    """Comparisons in different units must weigh alike."""
    deviation = difference.detach().std(0, correction=0)
    return difference / deviation.where(deviation > 0, 1.0)


def _all(margins: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The signed distance to a box. A maximum would pull on one comparison at a time."""
    return margins.relu().norm(dim=dim, keepdim=keepdim) + margins.amax(dim, keepdim).clamp(max=0)


def _margin(name: str, function: Callable, first: Any, *others: Any, **named: Any) -> Tensor | None:
    match name.strip("_").removeprefix("logical_").removeprefix("bitwise_"):
        case "lt" | "le" | "less" | "less_equal":
            return _scaled(first - others[0])
        case "gt" | "ge" | "greater" | "greater_equal":
            return _scaled(others[0] - first)
        case "and" | "iand" | "mul":
            return _all(torch.stack(torch.broadcast_tensors(first.margin, others[0].margin)), 0)
        case "or" | "ior":
            return first.margin.minimum(others[0].margin)
        case "not" | "invert":
            return -first.margin
        case "all":
            return _all(first.margin, *others, **named)
        case "any":
            return first.margin.amin(*others, **named)
        case "stack" | "cat":
            return function([it.margin for it in first], *others, **named)
        case short if short in _RESHAPED:
            return function(first.margin, *others, **named)
        case short if short in _SAME:
            return first.margin
    return None


class _Margins(TorchFunctionMode):
    """Every operation runs as usual, and a truth value carries its `margin` along."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: tuple = (), named: dict | None = None
    ) -> Any:
        result = function(*arguments, **(named or {}))
        with suppress(AttributeError, TypeError, RuntimeError):  # of what has no margin
            margin = _margin(function.__name__, function, *arguments, **(named or {}))
            if margin is not None:
                result.margin = margin
        return result


def margin_of(condition: Term, samples: Tensor) -> Term | None:
    """States [n, d] to [n], which is positive where the `condition` is false.

    None if it has no slope at the `samples`, as when it is written in NumPy.
    """

    def margin(states: Tensor) -> Tensor:
        with _Margins():
            return condition(states).margin  # type: ignore[attr-defined]

    with suppress(AttributeError, ConfigError), torch.enable_grad():
        return margin if margin(samples.clone().requires_grad_()).requires_grad else None
    return None
