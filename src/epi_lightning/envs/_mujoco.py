"""Batches of one MuJoCo model, advanced for a different time each."""

from collections.abc import Iterator, Sequence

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


class MujocoPhysics:
    """Rows of MuJoCo's integration state: time, qpos, qvel, then the solver's memory."""

    def __init__(self, model: mujoco.MjModel, agents: Sequence[Sequence[str]], threads: int):
        self.model = model
        self._threads = threads
        self._batches: dict[int, Batch] = {}
        self.qpos = slice(1, 1 + model.nq)
        self.qvel = slice(self.qpos.stop, self.qpos.stop + model.nv)
        self.action_sizes = tuple(len(joints) for joints in agents)
        self._actuators = self._find_actuators([name for joints in agents for name in joints])
        self._used = np.arange(max(self.action_sizes)) < np.array(self.action_sizes)[:, None]
        limited = model.actuator_ctrllimited[self._actuators, None]
        low, high = np.where(limited, model.actuator_ctrlrange[self._actuators], [-1.0, 1.0]).T
        self._centre, self._half_range = (high + low) / 2, (high - low) / 2
        self.rest = self.batch(1).state[0].copy()
        self.width = len(self.rest)

    def _find_actuators(self, joints: list[str]) -> list[int]:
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
        return [driven[name] for name in joints]

    def batch(self, size: int) -> Batch:
        if size not in self._batches:
            if len(self._batches) > 4:
                self._batches.clear()
            self._batches[size] = Batch(self.model, size, min(size, self._threads))
        return self._batches[size]

    def load(self, rows: np.ndarray) -> Batch:
        batch = self.batch(len(rows))
        batch.state[:] = rows[:, : self.width]
        return batch

    def substeps(
        self, batch: Batch, action: np.ndarray, dt: np.ndarray, unstable: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Advance `batch` by `dt`, yielding each physics step's length [n], 0 once finished.

        Marks in `unstable` the simulations that diverge, which MuJoCo resets without a word.
        """
        batch.ctrl[:, self._actuators] = self._centre + self._half_range * action[:, self._used]
        step = self.model.opt.timestep
        counts = np.maximum(1, np.ceil(dt / step - _ROUNDING)).astype(int)
        last = dt - (counts - 1) * step
        last[np.abs(last - step) < _ROUNDING * step] = step
        # Per-simulation time steps cost a model update each, so only pay when a clock asks.
        uneven = (last != step).any() or batch.expanded("opt.timestep") is not None
        batch.warning[:] = 0
        for index in range(counts.max()):
            lengths = np.where(index == counts - 1, last, step)
            if uneven:
                batch.expand("opt.timestep")[:] = lengths
            running = (index < counts) & ~unstable
            try:
                batch.step(running)
            except SimulationError as error:
                unstable[error.ids] = True
            unstable |= batch.warning[:, _DIVERGED, 1].any(-1)
            yield lengths * running
        # MuJoCo would notice these only at the next step.
        unstable |= ~(np.abs(batch.state[:, : self.qvel.stop]) < mujoco.mjMAXVAL).all(-1)
