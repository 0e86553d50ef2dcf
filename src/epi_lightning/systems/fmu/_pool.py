"""Instances of an FMU, each known by a key for the state that it is in, and reused by reset."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._library import Instance, Library, last_words
from epi_lightning.systems.fmu._wiring import Wiring

MOST_INSTANCES, MOST_COPIES = 2048, 128  # the latter of a library that allows one instance
_MOST_IDLE = 256  # instances beyond the largest batch, which keep other episodes waiting
SPARE = 0  # the slot that has no key


class Lease(NamedTuple):
    indices: list[int]  # of the keys that were asked for
    slots: np.ndarray  # for each of those
    strangers: list[int]  # the places in this lease whose instance is not yet in its key's state


def references(variables: Any) -> np.ndarray:
    return np.array([it.reference for it in variables], dtype=np.uint32)


class Pool:
    def __init__(self, wiring: Wiring, first_control: np.ndarray) -> None:
        self._wiring, self._first_control, self.model = wiring, first_control, wiring.model
        self._most = MOST_COPIES if self.model.single_instance else MOST_INSTANCES
        self.table = np.zeros((self._most + 1, 1 + len(kernels.FUNCTIONS)), dtype=np.int64)
        self.clocks = np.zeros(len(self.table))  # each instance's time
        self._library: Library | None = None
        self._held: dict[Hashable, int] = {}  # the longest unused first

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._wiring, self._first_control)

    @property
    def library(self) -> Library:
        """It is opened again if it is needed after `close`."""
        if self._library is None:
            self._library = Library(self.model)
            weakref.finalize(self, self._library.close)
        if not self._library.instances:
            self._library.add_instance()
        return self._library

    def close(self, sound: bool = True) -> None:
        if self._library:
            self._library.close(sound)
        self._library = None
        self.forget()

    def forget(self) -> None:
        self._held = {}

    def lease(self, keys: Sequence[Hashable]) -> Iterator[Lease]:
        """All that fit at once, and then each of the others on the spare instance.

        An instance loses its key, until it is given one by `keep`.
        """
        slots = [self._held.pop(key, SPARE) for key in keys]
        strangers = [index for index, slot in enumerate(slots) if slot == SPARE]
        if strangers:
            room = min(self._most, len(keys) + min(len(keys), _MOST_IDLE))
            for index, slot in zip(strangers, self._vacancies(slots, room), strict=False):
                slots[index] = slot
        placed = [index for index, slot in enumerate(slots) if slot != SPARE]
        places = np.flatnonzero(np.isin(placed, strangers)).tolist() if strangers else []
        yield Lease(placed, np.array([slots[index] for index in placed], dtype=np.int64), places)
        for index in strangers:
            if slots[index] == SPARE:
                yield Lease([index], np.array([SPARE], dtype=np.int64), [0])

    def _vacancies(self, taken: list[int], room: int) -> Iterator[int]:
        library = self.library
        yield from sorted(set(range(1, len(library.instances))) - {*taken, *self._held.values()})
        while len(library.instances) <= room:
            library.add_instance()
            yield len(library.instances) - 1
        while self._held:
            yield self._held.pop(next(iter(self._held)))

    def keep(self, keys: Sequence[Hashable], slots: np.ndarray) -> None:
        self._held.update(it for it in zip(keys, slots.tolist(), strict=True) if it[1] != SPARE)

    def initialise(self, slot: int, drawn: np.ndarray) -> Instance | None:
        """`drawn` is the parameters and perhaps the starts. None if the FMU refuses them."""
        wiring, instance = self._wiring, self.library.instances[slot]
        given = wiring.fixed | dict(zip(wiring.controls, self._first_control.tolist(), strict=True))
        given |= zip((*wiring.parameters, *wiring.starts), drawn.tolist(), strict=False)
        values, inputs = dict[int, float](), dict[int, float]()
        for variable, value in given.items():
            if variable.causality == "input":
                inputs[variable.reference] = value
            elif variable.settable:
                values[variable.reference] = value
        accepted = instance.initialise(values, inputs)
        self.table[slot], self.clocks[slot] = instance.row, 0.0
        return instance if accepted else None

    def refusal(self, drawn: np.ndarray) -> ConfigError:
        variables = (*self._wiring.parameters, *self._wiring.starts)
        pairs = [f"{it.name} = {value:.6g}" for it, value in zip(variables, drawn, strict=False)]
        values = f" with {', '.join(pairs)}" if pairs else ""
        return ConfigError(f"{self.model.name} failed to initialise{values}.{last_words()}")

    def require_alive(self, status: int) -> None:
        if status == kernels.FATAL:
            self.close(sound=False)
            raise EpiError(f"{self.model.name} reported a fatal error.{last_words()}")
