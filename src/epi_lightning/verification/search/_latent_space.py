"""Every episode that a task can produce, as a vector of standard normal latents."""

from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
from torch import nn

from epi_lightning._problem import Scenarios
from epi_lightning.certificate._candidate import Steady, seed_from, seeded_system
from epi_lightning.systems.core._actuators import draw_places
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._draws import completed
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._simulate import compiled, score
from epi_lightning.verification.search._draws import Tape, TapedGenerator, TapedTorch, Turn
from epi_lightning.verification.search._noise import Noise, run_with_noise

Blocks = list[np.ndarray]
# A draw's axis of episodes is known by its size. Grids have odd sizes, and settings round ones.
BATCHES = (62, 122, 254, 498)


def _draw_starts(
    system: System, blocks: Blocks, count: int, seed: int
) -> tuple[np.ndarray, Blocks]:
    tape = Tape(blocks, count, seed)
    with seeded_system(system, seed), TapedTorch(tape):
        return system.start(count, TapedGenerator(tape)), tape.served


def _follows_latents(system: System) -> bool:
    """Whether each start of a batch is a function of its own row of latents, and nothing else."""
    first, served = _draw_starts(system, [], BATCHES[0], 0)
    second, _ = _draw_starts(system, [np.roll(block, 1, 0) for block in served], BATCHES[0], 1)
    states = np.roll(system.state(first), 1, 0), system.state(second)
    return np.allclose(*states, rtol=1e-5, atol=0.0, equal_nan=True)


@dataclass
class Run:
    scenarios: Scenarios
    scores: Scores
    longest: np.ndarray  # of each step's intervals among the episodes that went on
    served: dict[str, Blocks]
    noise: Noise


@dataclass
class LatentSpace:
    """Columns for the start with its parameters, the clock, the actuators and the noise.

    A `start` that rejects, permutes or uses a draw that cannot be served is called for one episode
    at a time. One more column then seeds whatever is not served.
    """

    singly: bool
    seeded: bool  # the start's latents choose a seed, so near ones give no near starts
    columns: dict[str, list[slice]] = field(default_factory=dict)  # a slice for each draw
    size: int = 0
    turns: list[Turn] = field(default_factory=list)  # of the noise's draws

    @classmethod
    def of(cls, system: System, policy: nn.Module, seed: int) -> tuple["LatentSpace", Run]:
        """Found by watching a first batch, which is returned too."""
        space = cls(not _follows_latents(system), system.seeded_starts)
        pilot = space.run(system, policy, np.empty((BATCHES[0], 0)), seed)
        space.turns = pilot.noise.turns
        widths = {stage: [it.shape[1] for it in blocks] for stage, blocks in pilot.served.items()}
        for stage, own in (widths | {"seed": [1] * space.singly}).items():
            if sum(own):
                edges = space.size + np.cumsum([0, *own])
                space.columns[stage] = list(map(slice, edges[:-1], edges[1:]))
                space.size += sum(own)
        return space, pilot

    def mask(self, *stages: str) -> np.ndarray:
        chosen = np.zeros(self.size, dtype=bool)
        for stage in stages:
            for columns in self.columns.get(stage, []):
                chosen[columns] = True
        return chosen

    @property
    def smooth_stages(self) -> list[str]:
        return [it for it in self.columns if it != "seed" and not (it == "start" and self.seeded)]

    def _blocks(self, latents: np.ndarray, stage: str) -> Blocks:
        return [latents[:, columns] for columns in self.columns.get(stage, [])]

    def _starts(
        self, system: System, latents: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Blocks]:
        if not self.singly:
            return _draw_starts(
                system, self._blocks(latents, "start"), len(latents), seed_from(rng)
            )
        starts, served = [], []
        for row in latents[:, None]:
            own = self._blocks(row, "seed")
            seed = abs(int(own[0].view(np.int64).item())) if own else seed_from(rng)
            physics, blocks = _draw_starts(system, self._blocks(row, "start"), 1, seed)
            starts.append(physics)
            served.append(blocks)
        turns = zip_longest(*served, fillvalue=np.empty((1, 0)))
        return np.concatenate(starts), [max(blocks, key=np.size) for blocks in turns]

    def run(self, system: System, policy: nn.Module, latents: np.ndarray, seed: int) -> Run:
        """One episode for each row. `seed` decides the draws that the rows do not cover."""
        rng = np.random.default_rng(seed)
        physics, of_start = self._starts(system, latents, rng)
        clock = Tape(self._blocks(latents, "clock"), len(latents), seed_from(rng))
        intervals = draw_intervals(system.config.clock, len(latents), TapedGenerator(clock))
        noise = Noise(self._blocks(latents, "noise"), seed_from(rng), self.turns)
        actuators = Tape(self._blocks(latents, "actuators"), len(latents), seed_from(rng))
        places = None
        if not system.config.has_ideal_actuators:
            places = draw_places(system, len(latents), TapedGenerator(actuators))
        scenarios = Scenarios(physics, intervals, places)
        if compiled(system, policy):
            tape = Tape(noise.blocks, len(latents), noise.seed)
            scenarios = completed(system, scenarios, TapedGenerator(tape))
            scores, longest = score(system, policy, scenarios, rng), np.zeros(0)
            drawn, noise = tape.served, Noise([], noise.seed)
        else:
            record, noise = run_with_noise(system, Steady(policy), scenarios, noise)
            scores, longest, drawn = Scores.of(record), record.dt.max(1), noise.blocks
        served = {"start": of_start, "clock": clock.served, "noise": drawn}
        return Run(scenarios, scores, longest, served | {"actuators": actuators.served}, noise)
