"""Costates carried back through an interval, in time proportional to the slopes that f has."""

import numpy as np

from epi_lightning._compiled import compiled
from epi_lightning.epigraph._lanes import add_product


@compiled
def _add_series(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    costate: np.ndarray,
    substeps: int,
    work: np.ndarray,
) -> None:
    change, term, found = work[0], work[1], work[2]
    flat, flat_change = costate.reshape(-1), change.reshape(-1)
    flat_term, flat_found = term.reshape(-1), found.reshape(-1)
    for _ in range(substeps):
        for at in range(len(flat)):
            flat_term[at] = flat[at] + flat_change[at]
        for order in range(1, 5):
            add_product(rows, columns, values, term, found)
            share = np.float32(1 / order)
            for at in range(len(flat_found)):
                flat_term[at], flat_found[at] = share * flat_found[at], 0
                flat_change[at] += flat_term[at]


def pulled_back(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    costate: np.ndarray,
    inputs: int,
    substeps: int,
) -> np.ndarray:
    """p (exp([[A, B], [0, 0]]) - I), by a Taylor series of order 4 in each substep.

    `values` [entries, episodes] are those of [A, B] / substeps. The costate p is
    [d, heads, episodes], and the result [inputs, heads, episodes].
    """
    work = np.zeros((3, inputs, *costate.shape[1:]), costate.dtype)
    _add_series(rows, columns, values, costate, substeps, work)
    return work[0]


def times(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, costate: np.ndarray, inputs: int
) -> np.ndarray:
    found = np.zeros((inputs, *costate.shape[1:]), costate.dtype)
    add_product(rows, columns, values, costate, found)
    return found
