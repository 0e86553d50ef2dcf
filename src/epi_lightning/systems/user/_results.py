"""What a user's methods return, as tensors of known shapes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._declarations import picks

_FLOATS = (torch.float64, torch.float32)


def shaped(label: str, result: Any, *shapes: tuple[int | str, ...]) -> Tensor:
    """`result` as a float tensor of one of `shapes`, in which a word stands for any size."""
    if not isinstance(result, (Tensor, np.ndarray)):
        raise ConfigError(f"{label} must return a tensor, not {type(result).__name__}")
    tensor = result if isinstance(result, Tensor) else torch.from_numpy(result.copy())
    tensor = tensor if tensor.dtype in _FLOATS else tensor.float()
    for shape in shapes:
        sizes = zip(shape, tensor.shape, strict=False)
        if len(shape) == tensor.ndim and all(isinstance(a, str) or a == b for a, b in sizes):
            return tensor
    wanted = " or ".join(f"[{', '.join(map(str, shape))}]" for shape in shapes)
    raise ConfigError(
        f"{label} returned shape {list(tensor.shape)} for a batch of {shapes[0][0]}; "
        f"it must return {wanted}. A column is x[:, 0], and x[0] is a row"
    )


def columns(label: str, result: Any, count: int, size: int | str = "k") -> Tensor:
    """[count, size], from a tensor or from a list or dict of columns, blocks and numbers."""
    if isinstance(result, (list, tuple, dict)) and result:
        result = _joined(label, [*result.values()] if isinstance(result, dict) else result, count)
    single = [(count,)] if size == 1 or isinstance(size, str) else []
    tensor = shaped(label, result, (count, size), *single)
    return tensor[:, None] if tensor.ndim == 1 else tensor


def _joined(label: str, parts: Sequence[Any], count: int) -> Tensor:
    with suppress(TypeError, RuntimeError):  # the usual case, in one operation
        if (stacked := torch.stack(list(parts))).shape == (len(parts), count):
            return stacked.T
    blocks = [
        torch.full((count, 1), float(part), dtype=torch.float64)
        if isinstance(part, Real) or getattr(part, "ndim", None) == 0
        else columns(label, part, count)
        for part in parts
    ]
    return torch.cat(blocks, -1)


def state(label: str, result: Any, count: int, size: int | str, names: tuple[str, ...]) -> Tensor:
    """A state or its rate. A dict's keys are matched to `names`."""
    if names and set(getattr(result, "_fields", ())) == set(names):
        result = result._asdict()
    if isinstance(result, Mapping):
        result = [result[key] for key in _in_order(label, tuple(result), names)]
    return columns(label, result, count, size)


@lru_cache
def _in_order(label: str, keys: tuple, names: tuple[str, ...]) -> list:
    with suppress(ConfigError):
        places = {key: picks(label, key, names or [""] * len(keys)) for key in keys}
        order = sorted(keys, key=places.__getitem__)
        if [it for key in order for it in places[key]] == list(range(len(names or keys))):
            return order
    raise ConfigError(
        f"{label} returns a dict whose keys {list(keys)} are not its state_names {list(names)}. "
        "Use the same words for both, or return a list."
    )


def views(label: str, result: Any, count: int, agents: int) -> Tensor:
    """[count, agents, size]. A list has a view for each agent, and short ones are padded."""
    if not isinstance(result, (list, tuple)):
        return shaped(label, result, (count, agents, "size"))
    if len(result) != agents:
        raise ConfigError(f"{label} returned {len(result)} observations for {agents} agents")
    each = [columns(label, view, count).T for view in result]
    dtype = max((view.dtype for view in each), key=lambda it: it.itemsize)
    return pad_sequence([view.to(dtype) for view in each]).permute(2, 1, 0)


def widths(label: str, result: Any, values: Tensor) -> dict[Any, int]:
    """The columns of each entry of a dict, or of each agent's view. `values` is `result` shaped."""
    if isinstance(result, dict):
        return {str(key): columns(label, [it], len(values)).shape[1] for key, it in result.items()}
    if values.ndim == 3 and isinstance(result, (list, tuple)):
        return {at: columns(label, it, len(values)).shape[1] for at, it in enumerate(result)}
    return dict.fromkeys(range(values.shape[1] if values.ndim == 3 else 1), values.shape[-1])


def numbered(name: str, width: int) -> list[str]:
    return [name] if width == 1 else [f"{name}[{index}]" for index in range(width)]
