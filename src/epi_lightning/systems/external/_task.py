"""A Gymnasium, PettingZoo or TorchRL environment as a task.

Physics is where the episode stands (see `_pool`), its counts, its last c, then the
state. The state begins with the observations, so that `observe` is a slice of it.
"""

import weakref
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._problem import KnownTerms
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.systems.core._clocks import ROUNDING, draw_intervals, whole_steps
from epi_lightning.systems.core._journal import Journal, tickets
from epi_lightning.systems.core._system import Outcome, Record, System
from epi_lightning.systems.external import _simulator as result
from epi_lightning.systems.external._copies import examine_copies
from epi_lightning.systems.external._pool import Move, Pool
from epi_lightning.systems.external._survey import Survey
from epi_lightning.systems.external._workers import Hosts, Worker
from epi_lightning.systems.mujoco._simulator import gl_backends

_SEED, _LANE, _TICKET, _END, _STEPS, _VIOLATIONS, _HEAD = range(7)


def _shares(config: EnvironmentConfig, found: Survey) -> list[list[int]]:
    """Each agent's indices into the environment's controls."""
    controls = list(range(len(found.low)))
    if not config.agents:
        return [part.tolist() for part in np.split(controls, np.cumsum(found.action_sizes)[:-1])]
    if len(found.agents) > 1:
        raise ConfigError(f"task.agents splits one agent, and {config.env} has {len(found.agents)}")
    if not all(config.agents) or sorted(np.concatenate(config.agents)) != controls:
        raise ConfigError(
            f"task.agents must give each of the indices 0 to {controls[-1]} to one agent, "
            f"not {config.agents}"
        )
    return config.agents


class Existing(System):
    kind = "environment"
    drawing = "external"
    config: EnvironmentConfig
    tick: float
    seeded_starts = True

    def __init__(self, config: EnvironmentConfig, threads: int) -> None:
        if config.noise.variance:
            raise ConfigError("task.noise cannot reach into an environment: add it in a wrapper")
        self.config, self._threads, found = config, threads, Survey(config)
        self.tick, self.training_steps = found.step, config.training_steps
        self.contacts = found.contacts if config.contacts is None else config.contacts
        self.constraint_names, self.free_ends = found.constraint_names, config.termination is None
        self.constraints, self.lanes = len(found.constraint_names), found.lanes
        self._check_clock()
        self._describe_controls(found)
        self._describe_state(found)
        self.time_limit, self._found = found.time_limit, found
        if not found.seeded:
            self.warnings += (
                "the environment ignores the seed of its reset, or keeps something from the last "
                "episode, so runs and episodes may not repeat.",
            )
        self.warnings += tuple(self.toothless([set()] * self.constraints))
        self._recipe = result.Recipe(config, found.hidden)
        self._pool = Pool(Hosts(self._recipe, threads), found.lanes, self._centre)
        weakref.finalize(self, self._pool.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.config, self._threads), self._pool.journal

    def __setstate__(self, journal: Journal) -> None:
        self._pool.journal = journal

    def close(self) -> None:
        self._pool.close()

    def examine_copies(self, steps: int) -> tuple[bool, list[str]]:
        return examine_copies(self._recipe, steps)

    def toothless(self, seen: list[set[float]]) -> list[str]:
        """Why constraints cannot be violated, given some values of each one's c."""
        own = self.config.constraint
        rule = f"with safe: {own.safe} and limit: {own.limit:g}"
        sign = 1 if own.safe == "below" else -1
        off, on = (sign * (value - own.limit) for value in (0, 1))
        graded = own.indicator is False or (
            own.indicator is None and bool(own.info or own.norm or own.function)
        )
        reasons = []
        for name, read, c in zip(self.constraint_names, self._found.readings, seen, strict=True):
            values = {sign * (value - own.limit) for value in read} | (c if graded else set())
            # A number that merely stays at 0, below its limit, is no sign of a flag.
            if read and max(off, on) <= 0 and values <= {off, on} and (sign < 0 or on in values):
                reasons.append(
                    f"{name} has only been 0 or 1, and neither is a violation {rule}. "
                    "For a flag, set task.constraint.limit=0.5."
                )
        return reasons

    def _check_clock(self) -> None:
        if self.lanes > 1 and not result.shares_one_clock(self.config):
            raise ConfigError(
                f"{self.config.env} steps {self.lanes} copies together, so task.clock must be "
                "fixed or a list. For any other clock, make it with one copy."
            )
        intervals = draw_intervals(self.config.clock, 8, np.random.default_rng(0))
        whole_steps(intervals, self.tick, " Or say how long a step is in task.step.")

    def _describe_controls(self, found: Survey) -> None:
        shares = _shares(self.config, found)
        self.action_sizes, order = tuple(map(len, shares)), np.concatenate(shares)
        used = np.arange(max(self.action_sizes)) < np.array(self.action_sizes)[:, None]
        # For each of the environment's controls, its place in a flat, padded action.
        self._sources = np.flatnonzero(used)[np.argsort(order)]
        self._centre, self._half_range = (found.high + found.low) / 2, (found.high - found.low) / 2
        names = [
            f"{agent}.action[{index}]" if len(found.agents) > 1 else f"action[{index}]"
            for agent, size in zip(found.agents, found.action_sizes, strict=True)
            for index in range(size)
        ]
        self.control_names = tuple(names[index] for index in order)
        self.control_low = tuple(found.low[order].tolist())
        self.control_high = tuple(found.high[order].tolist())

    def _describe_state(self, found: Survey) -> None:
        sizes, agents = found.observation_sizes, len(self.action_sizes)
        self.state_names = tuple(
            f"{agent}.observation[{index}]" if len(sizes) > 1 else f"observation[{index}]"
            for agent, size in zip(found.agents, sizes, strict=True)
            for index in range(size)
        ) + tuple(f"state[{index}]" for index in found.hidden)
        views = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]) * (agents // len(sizes))
        self.observation_sizes = tuple(map(len, views))
        self._views = torch.full((agents, max(sizes)), len(self.state_names))  # a column of zeros
        for agent, view in enumerate(views):
            self._views[agent, : len(view)] = torch.from_numpy(view)

    def observe(self, state: Tensor) -> Tensor:
        seen = functional.pad(state, (0, 1)).index_select(
            -1, self._views.flatten().to(state.device)
        )
        return seen.unflatten(-1, self._views.shape)

    def known_terms(self) -> KnownTerms:
        return KnownTerms(self.observe)

    def state(self, physics: np.ndarray) -> np.ndarray:
        return physics[..., _HEAD + self.constraints :]

    def constraint(self, state: Tensor) -> Tensor:
        raise EpiError("an environment reports its constraint as it steps, not for a given state")

    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        return physics[..., _HEAD : _HEAD + self.constraints].copy()

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        # Below 2^31 with room to spare: a vector environment adds each copy's index.
        seeds = rng.integers(2**30, size=-(-episodes // self.lanes)).tolist()
        results = self._pool.start(seeds, episodes)
        physics = np.hstack(
            [np.zeros((episodes, _HEAD)), results[:, result.FIGURES + self.constraints :]]
        )
        places, physics[:, _LANE] = np.divmod(np.arange(episodes), self.lanes)
        physics[:, _SEED] = np.take(seeds, places)
        return physics

    def _controls(self, action: np.ndarray) -> np.ndarray:
        shares, found = action.reshape(len(action), -1)[:, self._sources], self._found
        controls = self._centre + self._half_range * shares
        # The clip undoes rounding, and must not undo an actuator's gain.
        return np.where(np.abs(shares) > 1, controls, controls.clip(found.low, found.high))

    def _moves(self, physics: np.ndarray, action: np.ndarray, steps: np.ndarray) -> list[Move]:
        controls, before = self._controls(action), physics[:, _TICKET]
        if (starts := physics[:, _STEPS] == 0).any():  # a start is its seed and lane alone
            before = np.where(starts, tickets(physics[:, :_TICKET]), before)
        after = tickets(np.column_stack([before, controls, steps]))
        seeds, lanes = physics[:, :_TICKET].astype(np.int64).T.tolist()
        held = map(np.ndarray.tobytes, controls)
        return list(map(Move, seeds, lanes, before.tolist(), held, steps.tolist(), after.tolist()))

    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        """An episode that has ended stays as it is."""
        after, reward = physics.copy(), np.zeros(len(physics))
        worst, running = self.measure_constraint(physics), physics[:, _END] == result.RUNNING
        if running.any():
            steps = whole_steps(dt[running], self.tick)
            moves = self._moves(physics[running], action[running], steps)
            results = self._pool.advance(moves, len(physics))
            last_c = result.FIGURES + self.constraints
            reward[running] = results[:, result.REWARD]
            worst[running] = results[:, result.FIGURES : last_c]
            after[running, _TICKET] = [move.next_ticket for move in moves]
            after[running, _END] = results[:, result.END]
            after[running, _STEPS] += results[:, result.STEPS]
            after[running, _VIOLATIONS] += results[:, result.VIOLATIONS]
            after[running, _HEAD:] = results[:, last_c:]
        return Outcome(
            after,
            -reward / dt,
            worst,
            self.measure_constraint(after),
            terminated=(after[:, _END] == result.FAILED) | (after[:, _END] == result.ENDED),
            succeeded=after[:, _END] == result.SUCCEEDED,
            truncated=after[:, _END] == result.TRUNCATED,
        )

    def failures(self, record: Record) -> np.ndarray:
        return record.physics[-1, :, _END] == result.FAILED

    def steps_taken(self, record: Record) -> np.ndarray:
        return record.physics[-1, :, _STEPS]

    def metrics(self, record: Record) -> dict[str, float]:
        return {
            "return": float(-record.cost.mean()),
            "violating_steps": float(record.physics[-1, :, _VIOLATIONS].mean()),
            "episode_steps": float(self.steps_taken(record).mean()),
        }

    def pictures(self, record: Record, times: np.ndarray) -> list[np.ndarray] | None:
        """The environment's own, of the first episode. None if it draws none."""
        if self.lanes > 1:
            return None
        # What reached the environment, which a delay or a gain sets apart from the actions.
        moves = self._pool.journal.moves(record.physics[-1, 0, _TICKET])
        taken = int(self.steps_taken(record)[0])
        held = np.array([np.frombuffer(move.controls) for move in moves])
        controls = held.repeat([move.steps for move in moves], 0)[:taken]
        steps = np.minimum(times / self.tick + ROUNDING, taken).astype(int).tolist()
        for backend in gl_backends():
            with closing(Worker(self._recipe, quiet=True, MUJOCO_GL=backend)) as worker:
                worker.ask("film", int(record.physics[0, 0, _SEED]), controls, steps)
                try:
                    pictures = worker.answer()
                except EpiError:
                    continue
            return pictures if pictures[0].ndim == 3 else None
        return None
