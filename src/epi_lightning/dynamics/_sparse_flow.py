"""Costates carried back through an interval, in time proportional to the slopes that f has."""

import numpy as np

from epi_lightning._compiled import compiled


@compiled
def _times(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, given: np.ndarray, found: np.ndarray
) -> None:
    found[:] = 0
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        for head in range(given.shape[1]):
            for episode in range(given.shape[2]):
                found[column, head, episode] += values[entry, episode] * given[row, head, episode]


@compiled
def pulled_back(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, costate: np.ndarray, substeps: int
) -> np.ndarray:
    """p (exp([[A, B], [0, 0]]) - I), by a Taylor series of order 4 in each substep.

    `values` [entries, episodes] are those of [A, B] / substeps. The costate p, which is padded
    with a zero for each action, and the result are [d + actions, heads, episodes].
    """
    change, term, found = np.zeros_like(costate), np.empty_like(costate), np.empty_like(costate)
    flat, flat_change = costate.ravel(), change.ravel()
    flat_term, flat_found = term.ravel(), found.ravel()
    for _ in range(substeps):
        for at in range(len(flat)):
            flat_term[at] = flat[at] + flat_change[at]
        for order in range(1, 5):
            _times(rows, columns, values, term, found)
            share = np.float32(1 / order)
            for at in range(len(flat)):
                flat_term[at] = share * flat_found[at]
                flat_change[at] += flat_term[at]
    return change
