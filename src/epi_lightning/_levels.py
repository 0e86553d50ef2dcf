"""Controls that take only a few values. Policies, simulators and exports all round to them so."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Levels = tuple[tuple[float, ...], ...]  # of each control, rising, in its unit; () if it is free


def stairs(levels: Levels, sizes: Sequence[int], physical: bool = False) -> np.ndarray:
    """[agents, action_dim, most, 2]: the value above which each level is taken, and that level.

    They are actions unless `physical`. A control's least and greatest levels are its bounds.
    """
    table = np.zeros((len(sizes), max(sizes), max(map(len, levels), default=0), 2))
    table[..., 0] = np.inf
    places = np.argwhere(np.arange(max(sizes)) < np.array(sizes)[:, None])
    for (agent, control), own in zip(places, map(np.array, levels), strict=False):
        if len(own):
            own = own if physical else 2 * (own - own[0]) / np.ptp(own) - 1
            table[agent, control, : len(own)] = np.c_[np.r_[-np.inf, (own[1:] + own[:-1]) / 2], own]
    return table


def on_levels(values: Any, table: Any, where: Callable[..., Any] = np.where) -> Any:
    """Each of `values` at the nearest level of its `stairs`. A NaN stays."""
    rounded = values
    for index in range(table.shape[-2]):
        rounded = where(values > table[..., index, 0], table[..., index, 1], rounded)
    return rounded
