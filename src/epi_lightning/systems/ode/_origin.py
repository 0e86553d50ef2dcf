"""Where the networks count from, so that a large offset does not use up float32's digits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import KnownTerms, Slopes

_FAR = 2**15  # times its range, at which float32 has 256 to 512 values left in that range


def measured_origin(samples: np.ndarray) -> np.ndarray:
    """Of each column: a round number near it if it lies far from 0, and else 0."""
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(np.nan_to_num(samples), [0.05, 0.5, 0.95], 0)
        grid = 10 ** np.ceil(np.log10(high - low))
        is_far = (np.abs(middle) > _FAR * (high - low)) & (high - low > 1e-9 * np.abs(middle))
        return np.where(is_far, grid * np.round(middle / grid), 0.0)


def counted_from(known: KnownTerms, origin: np.ndarray, of_views: np.ndarray) -> KnownTerms:
    """The same terms of a state less `origin`. They work in float64 on the whole value."""

    def moved(term: Callable, before: np.ndarray = origin, after: Any = 0.0) -> Callable:
        def call(state: Tensor, *others: Tensor) -> Any:
            whole = state.double() + torch.as_tensor(before, device=state.device)
            found = term(whole, *(it.double() for it in others))
            if isinstance(found, Slopes):
                return found._replace(values=found.values.to(state))
            return found if found is None else (found - found.new_tensor(after)).to(state)

        return call

    def sparse_constraint() -> Any:
        sparse = known.sparse_constraint and known.sparse_constraint()
        return sparse and sparse._replace(function=moved(sparse.function, origin[sparse.columns]))

    results = {"observe": of_views, "step": origin}
    terms: dict[str, Any] = {
        name: it and moved(it, after=results.get(name, 0.0)) for name, it in vars(known).items()
    }
    return replace(KnownTerms(**terms), sparse_constraint=sparse_constraint)
