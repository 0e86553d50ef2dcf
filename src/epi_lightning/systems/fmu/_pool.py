"""Instances of an FMU, each known by a key for the state that it is in, and reused by reset."""

import logging
import math
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import EXCHANGE, START_TIME
from epi_lightning.systems.fmu._library import Library, functions, last_words, require_alive
from epi_lightning.systems.fmu._transfer import Transfer
from epi_lightning.systems.fmu._wiring import Wiring

log = logging.getLogger("epi_lightning")

MOST_INSTANCES, MOST_COPIES = 2048, 128  # the latter of a library that allows one instance
_MOST_IDLE = 256  # instances beyond the largest batch, which keep other episodes waiting
SPARE = 0  # the slot that has no key


class Lease(NamedTuple):
    indices: list[int]  # of the keys that were asked for
    slots: np.ndarray  # for each of those
    strangers: list[int]  # the places in this lease whose instance is not yet in its key's state


class Pool:
    def __init__(self, wiring: Wiring, first_control: np.ndarray) -> None:
        self.wiring, self.first_control, self.model = wiring, first_control, wiring.model
        self._most = MOST_COPIES if self.model.single_instance else MOST_INSTANCES
        self.table = np.zeros((self._most + 1, 1 + len(functions(self.model.version))), np.int64)
        self.clocks = np.zeros(len(self.table))  # each instance's time
        self._library: Library | None = None
        self._held: dict[Hashable, int] = {}  # the longest unused first
        given = (*wiring.fixed, *wiring.drawn)
        before = [it for it in given if it.settable and it.causality != "input"]
        self._values = Transfer(self.model, before)
        self._starting = [it for it in wiring.starts if it not in wiring.driven]
        self._starts = Transfer(self.model, self._starting)
        self.inputs = Transfer(self.model, wiring.inputs)
        self.has_warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.wiring, self.first_control)

    @property
    def library(self) -> Library:
        """It is opened again if it is needed after `close`."""
        require_alive(self.model)
        if self._library is None:
            self._library = Library(self.model)
            weakref.finalize(self, self._library.close)
        if not self._library.instances:
            self._library.add_instance()
        return self._library

    def close(self) -> None:
        if self._library:
            self._library.close()
        self._library = None
        self.forget()

    def forget(self) -> None:
        self._held = {}

    def lease(self, keys: Sequence[Hashable]) -> Iterator[Lease]:
        """All that fit at once, and then each of the others on the spare instance.

        An instance loses its key, until it is given one by `keep`.
        """
        require_alive(self.model)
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

    def initialise(self, slot: int, drawn: np.ndarray) -> bool:
        """Where the warm-up begins. Returns whether the FMU accepts what was `drawn`."""
        wiring, instance = self.wiring, self.library.instances[slot]
        given = wiring.given(self.first_control, drawn, warming=True)
        self.clocks[slot] = time = given[START_TIME] - wiring.warm_up
        values, inputs = ((it, it.rows(given, 1)[0]) for it in (self._values, self.inputs))
        accepted = instance.initialise(time, values, inputs)
        self.table[slot] = instance.row
        return accepted

    def read(self, slot: int, transfer: Transfer) -> np.ndarray:
        values = np.empty(len(transfer))
        if not self.library.instances[slot].transfer(kernels.GET, transfer, values):
            raise ConfigError(f"the variables of {self.model.name} cannot be read.{last_words()}")
        return values[transfer.columns]

    def require_starts(self, slot: int, drawn: np.ndarray) -> None:
        """A start value may be only a guess, from which the FMU solves its initial equations."""
        model, given = self.model, self.wiring.given(self.first_control, drawn)
        for variable, value in zip(self._starting, self.read(slot, self._starts), strict=True):
            is_set_later = model.kind == EXCHANGE and variable in model.states
            if not (is_set_later or math.isclose(value, given[variable], rel_tol=1e-6)):
                raise ConfigError(
                    f"'{variable.name}' was to start at {given[variable]:.6g}, and {model.name} "
                    f"initialised it to {value:.6g}: its start value is only a guess. Fix that "
                    "value in the model (fixed = true in Modelica), or draw a parameter that "
                    f"decides it. Its parameters: {model.listed('parameter')}."
                )

    def refusal(self, drawn: np.ndarray, what: str = "initialise") -> ConfigError:
        pairs = [
            f"{it.name} = {value:.6g}" for it, value in zip(self.wiring.drawn, drawn, strict=False)
        ]
        values = f" with {', '.join(pairs)}" if pairs else ""
        return ConfigError(f"{self.model.name} failed to {what}{values}.{last_words()}")

    def warn(self, time: float, words: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            log.warning(
                "%s failed at its time %.6g s. Such an episode ends, and counts as unsafe.%s",
                *(self.model.name, time, words),
            )
