"""Whether a method's result for one row depends on anything else: other rows, or earlier calls.

Both are found by experiment, so noise, caches and counters that change no result all pass.
"""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from inspect import getmembers_static
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves_with_path, tree_map_with_path

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._method import PROBES

SAMPLES = 2 * PROBES  # a batch, and a stand-in for each of its rows
STATELESS = (
    "Methods are called on any rows and in any order, so they can keep nothing between calls. "
    "Make what changes in an episode a component of the state. Declare what differs between "
    "episodes, as in parameter_bounds = {'goal': (0, 1)}, and read it as `p.goal`."
)
_NEGLIGIBLE = 1e-6  # of a result's spread, as from a solver that runs until its batch has settled
_ROUNDING = 16  # units in the last place
_REPEATS, _ABOVE_NOISE = 8, 3
_HISTORY = 16  # calls of each method
_MUCH_LATER = 10**9  # for a counter or a sum

Call = Callable[[np.ndarray], Tensor]  # a method, on a batch of indices into the samples


@contextmanager
def undisturbed_generators() -> Iterator[None]:
    """So that probing a method which draws noise does not change a seeded run."""
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def require_separate_rows(label: str, call: Call) -> None:
    rows = np.arange(PROBES)

    def trial(kept: np.ndarray, replaced: int) -> Tensor:
        return call(rows + replaced * PROBES * ~kept)[kept]

    if any(_differs(partial(trial, rows % 2 == half)) for half in (0, 1)):
        raise ConfigError(
            f"{label} mixes the rows of its batch: its result for one row changes with the others, "
            "which belong to other episodes or agents. Write u[:, 0] for u[0], and give sum, mean, "
            "max and norm an axis, as in x.sum(-1). Run a solver to a tighter tolerance."
        )


def require_no_memory(
    user: Any, first: dict[tuple, str], calls: list[Call], restart: Callable[..., None]
) -> None:
    """`first` is its `scalars` before any call, since a peak or a latch soon settles."""
    rows, seeds, changing = np.arange(PROBES), count(2), set[tuple]()

    def results(before: np.ndarray, places: set[tuple], value: int = 0) -> Tensor:
        found = []
        for call in calls:
            for other in calls:
                other(before)
            with _overwritten(user, places, value):
                found.append(call(rows).reshape(PROBES, -1))
        return torch.cat(found, -1)

    def after_history(which: int) -> Tensor:
        earlier = _numbers(vars(user)) | first
        restart(generator := torch.Generator().manual_seed(which))
        generator.manual_seed(next(seeds))  # a class may keep it, to draw noise
        for call in calls * _HISTORY * which:
            call(rows + PROBES)
        changing.update(at for at, it in _numbers(vars(user)).items() if earlier.get(at, it) != it)
        return results(rows + which * PROBES, set())

    def after_overwriting(which: int) -> Tensor:
        """A count may pass its threshold long after any history that can be tried."""
        return results(rows + PROBES, changing, which * _MUCH_LATER)

    if _differs(after_history) or (changing and _differs(after_overwriting)):
        names = " or ".join(sorted({f"self.{at[0].key}" for at in changing}))
        raise ConfigError(
            f"{type(user).__name__} keeps state{f' in {names}' if names else ''}: the same "
            f"arguments give other results after other calls. {STATELESS}"
        )


def scalars(user: Any) -> dict[tuple, str]:
    return _numbers({name: it for name, it in getmembers_static(user) if isinstance(it, Real)})


def _numbers(members: dict[str, Any]) -> dict[tuple, str]:
    """A digest of each number or array among them, and in their lists and dicts."""
    leaves = tree_leaves_with_path(members)
    arrays = {at: np.asarray(it) if isinstance(it, Real) else it for at, it in leaves}
    return {
        at: repr(it.sum().item())
        for at, it in arrays.items()
        if torch.is_tensor(it) or (isinstance(it, np.ndarray) and it.dtype.kind in "biuf")
    }


@contextmanager
def _overwritten(user: Any, places: set[tuple], value: int) -> Iterator[None]:
    kept = {name: it for name, it in vars(user).items() if any(at[0].key == name for at in places)}
    vars(user).update(
        tree_map_with_path(lambda at, it: 0 * it + value if at in places else it, kept)
    )
    try:
        yield
    finally:
        vars(user).update(kept)


def _differs(trial: Callable[[int], Tensor]) -> bool:
    """Whether trials 0 and 1 give results [n, ...] that noise and rounding cannot explain."""
    with suppress(ConfigError):  # a method that fails on a sample will say so when it is simulated
        if torch.equal(trial(0).nan_to_num(), trial(1).nan_to_num()):
            return False
        # The first half lets a memory settle, or drift away.
        runs = [[trial(which) for _ in range(2 * _REPEATS)][_REPEATS:] for which in (0, 1)]
        stacked = torch.stack([torch.stack(it) for it in runs], 1)
        results = stacked.double().reshape(*stacked.shape[:3], -1).nan_to_num(*[torch.nan] * 3)
        low, high = results.amin(0), results.amax(0)
        noise = (high - low).nan_to_num().amax(1).amin(0)
        rounding = _ROUNDING * torch.finfo(stacked.dtype).eps * high.abs().amax(0)
        gap = torch.maximum(low[0] - high[1], low[1] - high[0]) - _ABOVE_NOISE * noise - rounding
        spread = (low[0] - low[0].nanmedian(0).values).abs().nanmedian(0).values
        return bool((gap > _NEGLIGIBLE * spread).any())
    return False
