"""The noise that episodes draw on their way, kept so that one of them can have it again alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.certificate._candidate import seeded_system
from epi_lightning.systems.core._episodes import Controller, for_one_episode, record_episodes
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.verification.search._draws import Tape, TapedGenerator, Turn

_OUTSIDE = -1  # in place of an interval before the first, or of a piece after the last


@dataclass
class Noise:
    blocks: list[np.ndarray]  # latents, as a `Tape` has them
    seed: int  # of the draws that they do not cover
    # Only with a delay: each block's turn, and each piece's greatest length in the batch.
    turns: list[Turn] = field(default_factory=list)
    longest: dict[Turn, float] = field(default_factory=dict)

    def of_episode(self, row: int) -> "Noise":
        return replace(self, blocks=[block[row].copy() for block in self.blocks])


class _Pieces:
    """Tells the tape where the simulation stands, and notes each piece's greatest length.

    Some simulators choose their grid, and so their draws, by that length. If `imposed` has one,
    the batch's last episode is given it.
    """

    def __init__(
        self, system: System, controller: Controller, tape: Tape, imposed: dict[Turn, float]
    ) -> None:
        self._system, self._controller = system, for_one_episode(controller)
        self._tape, self._imposed = tape, imposed
        self._interval, self._piece = _OUTSIDE, 0
        self.longest: dict[Turn, float] = {}
        tape.go_to(_OUTSIDE, _OUTSIDE)

    def decide(self, observation: Tensor, dt: Tensor) -> Tensor:
        self._interval, self._piece = self._interval + 1, 0
        return self._controller(observation, dt)

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        place = self._interval, self._piece
        dt = np.append(dt[:-1], self._imposed.get(place, dt[-1]))
        self.longest[place], self._piece = float(dt.max()), self._piece + 1
        self._tape.go_to(*place)
        outcome = self._system.advance(physics, action, dt, rng)
        self._tape.go_to(self._interval, _OUTSIDE)
        return outcome


def run_with_noise(
    system: System, controller: Controller, scenarios: Scenarios, noise: Noise
) -> tuple[Record, Noise]:
    """The episodes, and all the noise that they drew."""
    tape, longest = Tape(noise.blocks, len(scenarios), noise.seed, noise.turns), {}
    with seeded_system(system, noise.seed):
        if system.config.delay_range[1] or noise.turns:
            pieces = _Pieces(system, controller, tape, noise.longest)
            system, controller = system.altered(advance=pieces.advance), pieces.decide
            longest = pieces.longest
        rng = TapedGenerator(tape)
        record = record_episodes(system, controller, len(scenarios), rng, scenarios)
    return record, Noise(tape.served, noise.seed, tape.turns, longest)
