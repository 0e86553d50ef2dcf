"""Whether a method's result for one row of a batch depends on the other rows."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._code import PROBES, UserCode

SAMPLES = 2 * PROBES  # a batch, and a stand-in for each of its rows
# Of a result's spread. Less may come of a solver that runs until the whole batch has settled.
_FAINT, _PLAIN = 1e-6, 1e-3
_ROUNDING = 16  # units in the last place
_REPEATS, _ABOVE_NOISE = 8, 3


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


@torch.no_grad()
def require_separate_rows(
    code: UserCode, method: str, values: Callable[[np.ndarray], Tensor]
) -> None:
    """`values` gives the method's result for a batch of indices into `SAMPLES` varied samples."""
    mixing = 0.0
    with suppress(ConfigError):  # one that fails on a sample will say so when it is simulated
        mixing = max(_mixing(values, np.arange(PROBES) % 2 == half) for half in (0, 1))
    message = (
        f"{code.label(method)} mixes the rows of its batch: its result for one row changes with "
        "the others, which belong to other episodes or agents. Write u[:, 0] for u[0], and give "
        "sum, mean, max and norm an axis, as in x.sum(-1)."
    )
    if mixing > _PLAIN:
        raise ConfigError(message)
    if mixing > _FAINT:
        code.warn(f"{message} The effect is slight: {mixing:.0e} of the result's spread.")


def _mixing(values: Callable[[np.ndarray], Tensor], kept: np.ndarray) -> float:
    """How far the `kept` rows' results move when the others are replaced, over their spread."""
    batches = np.arange(PROBES), np.arange(PROBES) + PROBES * ~kept
    first, second = (values(rows)[kept].nan_to_num() for rows in batches)
    if torch.equal(first, second):
        return 0.0
    # The difference may be noise, which repeating each batch shows.
    runs = torch.stack([values(rows)[kept] for _ in range(_REPEATS) for rows in batches])
    results = runs.double().reshape(_REPEATS, 2, len(first), -1)
    results = results.where(results.isfinite(), torch.nan)
    low, high = results.amin(0), results.amax(0)
    noise = (high - low).nan_to_num().amax((0, 1))
    rounding = _ROUNDING * torch.finfo(runs.dtype).eps * high.abs().amax(0)
    gap = torch.maximum(low[0] - high[1], low[1] - high[0]) - _ABOVE_NOISE * noise - rounding
    spread = (low[0] - low[0].nanmedian(0).values).abs().nanmedian(0).values
    return float((gap / spread).where(gap > 0, 0.0).max())
