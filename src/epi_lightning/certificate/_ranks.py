"""A test that the ranks of a run share. They exchange only tensors and plain data."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch

from epi_lightning._distributed import gather, own_rank, world_size
from epi_lightning._problem import Scenarios
from epi_lightning.certificate._candidate import Candidate, Result
from epi_lightning.certificate._evidence import Evidence

_RECORDS: dict[str, Any] = {it.__name__: it for it in (dict, Evidence, Scenarios)}
_SEQUENCES: dict[str, Any] = {it.__name__: it for it in (list, tuple, set)}


def _plain(value: Any) -> Any:
    """An array becomes a tensor, and a container a pair of its kind and its contents."""
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if (kind := type(value).__name__) in _RECORDS:
        entries = value if isinstance(value, dict) else vars(value)
        return kind, {key: _plain(it) for key, it in entries.items()}
    if kind in _SEQUENCES:
        return kind, list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value.numpy() if isinstance(value, torch.Tensor) else value
    kind, contents = value
    if kind in _RECORDS:
        return _RECORDS[kind](**{key: _restored(it) for key, it in contents.items()})
    return _SEQUENCES[kind](map(_restored, contents))


@dataclass
class Ranks:
    """A `Runner` for a run in progress. The ranks take turns, and each learns every result."""

    shared: Candidate

    def map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        jobs = iter(jobs)
        while turn := list(islice(jobs, world_size())):
            own = [_plain(function(self.shared, *job)) for job in turn[own_rank() :][:1]]
            yield from (_restored(result) for results in gather(own) for result in results)
