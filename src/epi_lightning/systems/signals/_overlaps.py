"""Rows that were cut from one record, or copied, and so are no new data."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_TELLING = 6  # different values in a stretch, which then does not recur by chance


def repeats(rows: np.ndarray, first: int) -> np.ndarray:
    """A mask of the rows from `first` on that copy an earlier one, or a third of it, shifted.

    They are compared with every row before `first`, and with the later ones that repeat none.
    """
    size = min(rows.shape[1], max(_TELLING, rows.shape[1] // 3))
    weights = np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)
    bits = np.ascontiguousarray(rows).view(np.uint64)
    digests = sliding_window_view(bits ^ (bits >> 29), size, 1) @ weights
    found, whole, places = np.zeros(len(rows), dtype=bool), set(), dict[int, int]()
    for index, (row, own) in enumerate(zip(rows, digests.tolist(), strict=True)):
        shifted = (row[at : at + size] for at, it in enumerate(own) if places.get(it, at) != at)
        found[index] = index >= first and (
            row.tobytes() in whole or any(len(set(it)) >= _TELLING for it in shifted)
        )
        if not found[index]:
            whole.add(row.tobytes())
            places.update(zip(own, range(len(own)), strict=True))
    return found[first:]
