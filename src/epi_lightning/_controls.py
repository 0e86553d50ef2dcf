"""Controls as users give them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError


def as_controls(
    given: Any, used: Tensor, count: int | None = None, label: str = "the controls"
) -> Tensor:
    """[count, agents, action_dim], with the bits that were given. They may also come flat."""
    try:
        controls = given.detach() if torch.is_tensor(given) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError):
        raise ConfigError(f"{label} must be an array of numbers, not {given!r}") from None
    controls = controls if controls.is_floating_point() else controls.double()
    count = len(torch.atleast_1d(controls)) if count is None else count
    shape, flat = (count, *used.shape), (count, int(used.sum()))
    if controls.shape == shape:
        return controls
    if controls.shape not in (flat, flat[: 1 + (flat[1] > 1)]):
        raise ConfigError(
            f"{label} must be [episodes, agents, controls of each], here {list(shape)}, or flat "
            f"as {list(flat)}. They are {list(controls.shape)}."
        )
    return controls.new_zeros(shape).masked_scatter(used.to(controls.device), controls)


def shaped_as(given: Any, controls: Tensor, used: Tensor) -> Tensor:
    """The inverse of `as_controls`."""
    shape = np.shape(given)
    return controls if len(shape) == controls.ndim else controls[:, used].view(shape)
