"""Numba, as this package uses it."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """With NumPy's infinities in place of exceptions, and cached wherever a folder is writable."""
    try:
        return numba.njit(function, error_model="numpy", cache=True)
    except RuntimeError:
        return numba.njit(function, error_model="numpy")
