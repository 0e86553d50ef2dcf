"""Arrays whose last axis is the episode, so that small sums run in vector registers.

A pass backwards through a rollout is many tiny steps. It runs on the CPU, whatever the device.
"""

import numpy as np
import torch
from torch import Tensor

from epi_lightning._compiled import compiled


def as_array(values: Tensor) -> np.ndarray:
    return values.contiguous().numpy(force=True)


def episodes_last(values: Tensor) -> np.ndarray:
    """[steps, episodes, ...] to [steps, ..., episodes]."""
    return as_array(values.movedim(1, -1))


def from_lanes(lanes: np.ndarray, like: Tensor) -> Tensor:
    """[size, heads, episodes] to [episodes, heads, size]."""
    return torch.from_numpy(lanes.T.copy()).to(like)


def to_lanes(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).T.copy()


@compiled
def add_product(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, given: np.ndarray, found: np.ndarray
) -> None:
    """Add `given` [rows, heads, episodes] times a matrix of `values` [entries, episodes]."""
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        for head in range(given.shape[1]):
            for episode in range(given.shape[2]):
                found[column, head, episode] += values[entry, episode] * given[row, head, episode]


def every_entry(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a dense matrix's entries."""
    return np.divmod(np.arange(rows * columns), columns)


def select(values: Tensor, columns: np.ndarray) -> Tensor:
    """`values[..., columns]`, several times faster."""
    index = torch.as_tensor(columns, device=values.device)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
