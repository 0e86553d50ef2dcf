"""Batches of one MuJoCo model, advanced for a different time each."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from epi_lightning._errors import ConfigError
from epi_lightning.systems.mujoco._actuators import Agents, Controls

_DIVERGED = [
    int(mujoco.mjtWarning.mjWARN_BADQPOS),
    int(mujoco.mjtWarning.mjWARN_BADQVEL),
    int(mujoco.mjtWarning.mjWARN_BADQACC),
]
_FULL = [int(mujoco.mjtWarning.mjWARN_CONTACTFULL), int(mujoco.mjtWarning.mjWARN_CNSTRFULL)]
_OUT_OF_MEMORY = re.compile("memory|arena|stack overflow", re.IGNORECASE)
_LARGEST_ARENA = 2**30  # bytes, for each thread
_KEPT_BATCHES = 6
_MOST_STEPS = 100_000  # in an interval, whose whole path is kept
_ROUNDING = 1e-7  # of a physics step, so that 0.03 s is three steps and not four

# Writes each row of values into the model of the batch's simulation of that row.
Vary = Callable[[Batch, np.ndarray], None]


@contextmanager
def quiet_mujoco() -> Iterator[None]:
    """We count diverged simulations; MuJoCo would also write MUJOCO_LOG.TXT."""
    log = mujoco.MjLogConfig.get()
    log.logto_file = log.logto_console = False
    log.set()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*settotalmass")
        yield


def gl_backends() -> list[str]:
    """Values of MUJOCO_GL to try, each in a new process: a process chooses once, at import."""
    headless = ["egl", "osmesa"] if sys.platform == "linux" else [""]
    return [os.environ["MUJOCO_GL"]] if os.environ.get("MUJOCO_GL") else headless


def compiled(robot: mujoco.MjSpec) -> mujoco.MjModel:
    # Which bodies sleep is no part of MuJoCo's state, so a row could not hold an episode.
    robot.option.enableflags &= ~int(mujoco.mjtEnableBit.mjENBL_SLEEP)
    with quiet_mujoco():
        return robot.compile()


class Batches:
    """A model's batches by size. A row is MuJoCo's integration state, then any parameters."""

    def __init__(self, robot: mujoco.MjSpec, threads: int, vary: Vary | None = None) -> None:
        self.robot, self.threads, self.vary = robot, threads, vary
        self.recompile()

    def recompile(self) -> None:
        self.model = compiled(self.robot)
        self._kept: dict[int, tuple[Batch, np.ndarray | None]] = {}

    def holding(self, rows: np.ndarray) -> Batch:
        size = len(rows)
        if size in self._kept:
            batch, held = self._kept.pop(size)
        else:
            batch, held = Batch(self.model, size, min(size, self.threads)), None
        if self.vary:
            drawn = rows[:, batch.nstate :]
            changed = np.ones(size, dtype=bool) if held is None else (held != drawn).any(-1)
            if changed.any():
                self.vary(batch, drawn)
                batch.set_const(changed)
                held = drawn.copy()
        self._kept[size] = batch, held
        if len(self._kept) > _KEPT_BATCHES:
            del self._kept[next(iter(self._kept))]
        batch.state[:] = rows[:, : batch.nstate]
        return batch

    def attempt(
        self, call: Callable[..., None], batch: Batch, *arguments: Any
    ) -> np.ndarray | None:
        """Call a method of `batch`. Gives the simulations that failed, or None if the arena was
        too small: it has then grown, and the work must be done again in a new batch."""
        failed, full = np.zeros(batch.nsim, dtype=bool), False
        try:
            call(batch, *arguments)
        except SimulationError as error:
            failed[error.ids] = True
            full = any(_OUT_OF_MEMORY.search(batch.error(int(index))) for index in error.ids)
        if np.count_nonzero(batch.warning):
            failed |= batch.warning[:, _DIVERGED, 1].any(-1)
            full = full or batch.warning[:, _FULL, 1].any()
            batch.warning[:] = 0
        if not full:
            return failed
        # MuJoCo has dropped contacts, so that bodies fall through each other.
        if self.model.narena >= _LARGEST_ARENA:
            raise ConfigError(
                f"the model's contacts do not fit in {self.model.narena / 2**20:,.0f} MiB. "
                'Let fewer geoms collide, or raise <size memory="..."/>.'
            )
        self.robot.memory = min(4 * self.model.narena, _LARGEST_ARENA)
        self.recompile()
        return None


@dataclass
class Motion:
    path: np.ndarray  # [points, n, a row's first columns]; a finished simulation stands still
    lengths: np.ndarray  # [points - 1, n], of each physics step, s
    end: np.ndarray  # [n, width]
    unstable: np.ndarray  # [n]


class MujocoPhysics:
    """Rows of MuJoCo's integration state: time, qpos, qvel, act, then inputs and solver memory."""

    def __init__(
        self,
        robot: mujoco.MjSpec,
        agents: Agents,
        threads: int,
        bounds: Any = None,
        gained: bool = False,
    ) -> None:
        """With `gained`, the agents' controls may pass their ctrlrange."""
        clamp = int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
        self._clamps_by_hand = gained and not robot.option.disableflags & clamp
        robot.option.disableflags |= clamp * gained
        self.batches = Batches(robot, threads)
        model = self.model
        self._step, self._uneven = model.opt.timestep, False
        self.qpos = slice(1, 1 + model.nq)
        self.qvel = slice(self.qpos.stop, self.qpos.stop + model.nv)
        self.moving = self.qvel.stop + model.na
        self.controls = Controls(model, agents, bounds)
        self.action_sizes = self.controls.sizes
        self.rest = Batch(model, 1, 1).state[0].copy()
        self.width = len(self.rest)
        self._driven = self.columns("CTRL").start + np.array(self.controls.indices)

    @property
    def model(self) -> mujoco.MjModel:
        return self.batches.model

    def columns(self, component: str) -> slice:
        """Where a row holds one of MuJoCo's `mjSTATE_*`."""
        bit = int(getattr(mujoco.mjtState, f"mjSTATE_{component}"))
        first = mujoco.mj_stateSize(self.model, bit - 1)
        return slice(first, first + mujoco.mj_stateSize(self.model, bit))

    def simulate(
        self, rows: np.ndarray, action: np.ndarray, dt: np.ndarray, whole_rows: bool = False
    ) -> Motion:
        """Hold `action` for `dt`: whole physics steps, then a shorter one if any time is left."""
        batch = self.batches.holding(rows)
        if self._clamps_by_hand:  # those that no agent drives
            limited = np.flatnonzero(self.model.actuator_ctrllimited)
            at = self.columns("CTRL").start + limited
            batch.state[:, at] = batch.state[:, at].clip(*self.model.actuator_ctrlrange[limited].T)
        batch.state[:, self._driven] = self.controls.values(action)
        exact = dt / self._step
        counts = np.maximum(1, np.ceil(exact - _ROUNDING))
        if counts.max() > _MOST_STEPS:
            raise ConfigError(
                f"task.clock has an interval of {dt.max():g} s, which is more than "
                f"{_MOST_STEPS:,} of the model's steps of {self._step:g} s"
            )
        running = np.arange(counts.max())[:, None] < counts
        lengths = self._step * running
        uneven = np.abs(exact - counts) >= _ROUNDING
        # Per-simulation time steps cost a model update each, so only pay once a clock has asked.
        if np.count_nonzero(uneven):
            self._uneven = True
            whole = counts[uneven].astype(int) - 1
            lengths[whole, uneven] = dt[uneven] - whole * self._step
        recorded = batch.state[:, : self.width if whole_rows else self.moving]
        path = np.empty((len(running) + 1, *recorded.shape))
        path[0] = recorded
        unstable = np.zeros(len(rows), dtype=bool)
        for point, mask in enumerate(running):
            if self._uneven:
                batch.expand("opt.timestep")[mask] = lengths[point, mask]
            failed = self.batches.attempt(Batch.step, batch, mask)
            if failed is None:
                return self.simulate(rows, action, dt, whole_rows)
            unstable |= failed
            path[point + 1] = recorded
        if self._uneven:
            batch.expand("opt.timestep")[:] = self._step  # as set_const must find it
        # MuJoCo silently resets a simulation that diverges, and only at its next step.
        unstable |= ~(np.abs(batch.state[:, : self.moving]).max(-1) < mujoco.mjMAXVAL)
        if np.count_nonzero(unstable):
            path[:, unstable] = path[0, unstable]
        return Motion(path, lengths, batch.state.copy(), unstable)
