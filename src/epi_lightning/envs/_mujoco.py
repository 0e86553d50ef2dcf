"""Batches of one MuJoCo model, advanced for a different time each."""

from collections.abc import Sequence
from dataclasses import dataclass

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from epi_lightning._errors import ConfigError, suggest

_DIVERGED = [
    int(mujoco.mjtWarning.mjWARN_BADQPOS),
    int(mujoco.mjtWarning.mjWARN_BADQVEL),
    int(mujoco.mjtWarning.mjWARN_BADQACC),
]
_ROUNDING = 1e-7  # of a physics step, so that 0.03 s is three steps and not four


def silence_mujoco() -> None:
    """We count diverged simulations; MuJoCo would also write MUJOCO_LOG.TXT."""
    log = mujoco.MjLogConfig.get()
    log.logto_file = log.logto_console = False
    log.set()


@dataclass
class Motion:
    path: np.ndarray  # [points, n, time + qpos + qvel + act]; a finished simulation stands still
    lengths: np.ndarray  # [points - 1, n], of each physics step, s
    end: np.ndarray  # [n, width]
    unstable: np.ndarray  # [n]


class MujocoPhysics:
    """Rows of MuJoCo's integration state: time, qpos, qvel, then the solver's memory."""

    def __init__(self, model: mujoco.MjModel, agents: Sequence[Sequence[str]], threads: int):
        self.model = model
        self._threads = threads
        self._batches: dict[int, tuple[Batch, np.ndarray]] = {}
        self._step, self._uneven = model.opt.timestep, False
        self.qpos = slice(1, 1 + model.nq)
        self.qvel = slice(self.qpos.stop, self.qpos.stop + model.nv)
        self._moving = self.qvel.stop + model.na
        self.action_sizes = tuple(len(joints) for joints in agents)
        self._actuators = self._find_actuators([name for joints in agents for name in joints])
        self._used = np.arange(max(self.action_sizes)) < np.array(self.action_sizes)[:, None]
        limited = model.actuator_ctrllimited[self._actuators, None]
        low, high = np.where(limited, model.actuator_ctrlrange[self._actuators], [-1.0, 1.0]).T
        self._centre, self._half_range = (high + low) / 2, (high - low) / 2
        self.rest = self._batch(1)[0].state[0].copy()
        self.width = len(self.rest)

    def _find_actuators(self, joints: list[str]) -> np.ndarray:
        model = self.model
        driven = {
            model.joint(model.actuator_trnid[index, 0]).name: index
            for index in range(model.nu)
            if model.actuator_trntype[index] == mujoco.mjtTrn.mjTRN_JOINT
        }
        for name in joints:
            if name not in driven:
                raise ConfigError(f"no actuator drives a joint '{name}'. {suggest(name, driven)}")
            if joints.count(name) > 1:
                raise ConfigError(f"joint '{name}' is given to more than one agent")
        return np.array([driven[name] for name in joints])

    def _batch(self, size: int) -> tuple[Batch, np.ndarray]:
        """A batch, and its live controls."""
        if size not in self._batches:
            if len(self._batches) > 4:
                self._batches.clear()
            batch = Batch(self.model, size, min(size, self._threads))
            self._batches[size] = batch, batch.ctrl
        return self._batches[size]

    def simulate(self, rows: np.ndarray, action: np.ndarray, dt: np.ndarray) -> Motion:
        """Hold `action` for `dt`: whole physics steps, then a shorter one if any time is left."""
        batch, controls = self._batch(len(rows))
        batch.state[:] = rows[:, : self.width]
        controls[:, self._actuators] = self._centre + self._half_range * action[:, self._used]
        exact = dt / self._step
        counts = np.maximum(1, np.ceil(exact - _ROUNDING))
        running = np.arange(counts.max())[:, None] < counts
        lengths = self._step * running
        uneven = np.abs(exact - counts) >= _ROUNDING
        # Per-simulation time steps cost a model update each, so only pay once a clock has asked.
        if np.count_nonzero(uneven):
            self._uneven = True
            whole = counts[uneven].astype(int) - 1
            lengths[whole, uneven] = dt[uneven] - whole * self._step
        moving = batch.state[:, : self._moving]
        path = np.empty((len(running) + 1, *moving.shape))
        path[0] = moving
        unstable = np.zeros(len(rows), dtype=bool)
        for point, mask in enumerate(running):
            if self._uneven:
                batch.expand("opt.timestep")[mask] = lengths[point, mask]
            try:
                batch.step(mask)
            except SimulationError as error:
                unstable[error.ids] = True
            path[point + 1] = moving
        # MuJoCo silently resets a simulation that diverges, and only at its next step.
        unstable |= ~(np.abs(moving).max(-1) < mujoco.mjMAXVAL)
        if np.count_nonzero(batch.warning):
            unstable |= batch.warning[:, _DIVERGED, 1].any(-1)
            batch.warning[:] = 0
        if np.count_nonzero(unstable):
            path[:, unstable] = path[0, unstable]
        return Motion(path, lengths, batch.state.copy(), unstable)
