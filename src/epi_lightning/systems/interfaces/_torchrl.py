"""A batch of episodes as a TorchRL environment."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from epi_lightning.systems.core._description import whole_problem
from epi_lightning.systems.core._episodes import Episodes
from epi_lightning.systems.core._system import Outcome, System


def column(values: np.ndarray) -> Tensor:
    """[n] or [n, k] as a tensor [n, k]."""
    values = values.astype(np.float32) if values.dtype == float else values
    return torch.from_numpy(values.reshape(len(values), -1))


class ContinuousTimeEnv(EnvBase):
    """`dt` is the interval that the next action is held for, or the last if none is announced.

    `cost_rate`, `constraint` (its maximum), `constraint_at_end`, `penalty`, `final_cost`,
    `succeeded` and `unstable` describe the interval that just ended. `reward` is minus its
    integrated and final costs. A single constraint is repeated for each agent.
    """

    batch_locked = True

    def __init__(self, system: System, episodes: int, seed: int = 0) -> None:
        super().__init__(batch_size=torch.Size([episodes]))
        self.episodes = Episodes(system, episodes, np.random.default_rng(seed))
        self.task = task = whole_problem(system)
        self._copies = task.agents if task.constraints == 1 else 1

        def real(*shape: int) -> Unbounded:
            return Unbounded((episodes, *shape), dtype=torch.float32)

        def flag() -> Categorical:
            return Categorical(2, (episodes, 1), dtype=torch.bool)

        self.observation_spec = Composite(
            state=real(task.state_dim),
            observation=real(task.agents, task.observation_dim),
            dt=real(1),
            step=Unbounded((episodes, 1), dtype=torch.int64),
            cost_rate=real(1),
            constraint=real(self._copies * task.constraints),
            constraint_at_end=real(self._copies * task.constraints),
            penalty=real(1),
            final_cost=real(1),
            succeeded=flag(),
            unstable=flag(),
            shape=(episodes,),
        )
        self.action_spec = Bounded(-1.0, 1.0, (episodes, task.agents, task.action_dim))
        self.reward_spec = real(1)
        self.done_spec = Composite(
            done=flag(), terminated=flag(), truncated=flag(), shape=(episodes,)
        )

    def _set_seed(self, seed: int | None) -> None:
        self.episodes.rng = np.random.default_rng(seed)

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDictBase:
        which = None if tensordict is None else tensordict.get("_reset", None)
        self.episodes.reset(None if which is None else which.cpu().numpy().reshape(-1))
        return TensorDict(
            self.at_start(self.episodes.physics, self.episodes.given_dt), self.batch_size
        )

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        episodes, held = self.episodes, self.episodes.dt
        outcome = episodes.step(tensordict.get("action").detach().cpu().numpy())
        entries = self.after_interval(outcome, held, episodes.given_dt, episodes.step_index)
        return TensorDict(entries, self.batch_size)

    def at_start(self, physics: np.ndarray, dt: np.ndarray) -> dict[str, Tensor]:
        """The entries of any number of episodes that have just begun."""
        constraint = self.episodes.system.measure_constraint(physics)
        zeros = np.zeros(len(physics))
        values = {"dt": dt, "step": zeros.astype(np.int64)}
        values |= dict.fromkeys(("cost_rate", "penalty", "final_cost"), zeros)
        for flag in ("succeeded", "unstable", "done", "terminated", "truncated"):
            values[flag] = zeros > 0
        return self._entries(physics, constraint, constraint, values)

    def after_interval(
        self, outcome: Outcome, held: np.ndarray, dt: np.ndarray, step: np.ndarray
    ) -> dict[str, Tensor]:
        """The entries after any number of intervals, each of length `held` and followed by `dt`."""
        truncated = (step >= self.episodes.steps) | outcome.truncated | outcome.unstable
        values = {
            "dt": dt,
            "step": step,
            "reward": -outcome.cost_rate * held - outcome.final_cost,
            "final_cost": np.asarray(outcome.final_cost),
            "succeeded": np.asarray(outcome.succeeded),
            "cost_rate": outcome.cost_rate,
            "penalty": self.episodes.system.penalty(outcome.constraint),
            "unstable": np.asarray(outcome.unstable),
            "terminated": np.asarray(outcome.terminated),
            "truncated": truncated,
            "done": truncated | outcome.terminated,
        }
        return self._entries(outcome.physics, outcome.constraint, outcome.constraint_at_end, values)

    def _entries(
        self,
        physics: np.ndarray,
        worst: np.ndarray,
        at_end: np.ndarray,
        values: dict[str, np.ndarray],
    ) -> dict[str, Tensor]:
        values["constraint"] = worst.repeat(self._copies, -1)
        values["constraint_at_end"] = at_end.repeat(self._copies, -1)
        entries = {name: column(value) for name, value in values.items()}
        entries["state"], entries["observation"] = self.episodes.system.sense(physics)
        return entries
