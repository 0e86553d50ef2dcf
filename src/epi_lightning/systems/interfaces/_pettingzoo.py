"""A task as a PettingZoo parallel environment."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from epi_lightning.systems.core._description import whole_problem
from epi_lightning.systems.core._episodes import Episodes
from epi_lightning.systems.core._system import System


class ParallelTask(ParallelEnv):
    """Every agent's reward is minus the team's cost over the interval.

    Its info holds `dt`, the interval that the next action will be held for, or the last if none
    is announced. Of the interval that just ended it holds `constraints`, the maximum of each c;
    `constraint`, the agent's own where there is one for each, and else the greatest; `succeeded`
    and `unstable`.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "epi_lightning", "render_modes": []}
    render_mode = None

    def __init__(self, system: System) -> None:
        self._task = task = whole_problem(system)
        self._episodes = Episodes(system, 1, np.random.default_rng())
        self.possible_agents = [f"agent_{index}" for index in range(task.agents)]
        self.agents: list[str] = []
        self.state_space = Box(-np.inf, np.inf, (task.state_dim,))
        self.observation_spaces = self._by_agent(
            Box(-np.inf, np.inf, (size,)) for size in task.observation_sizes
        )
        self.action_spaces = self._by_agent([Box(-1.0, 1.0, (size,)) for size in task.action_sizes])

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        return self._episodes.sense()[0][0].numpy()

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def _report(
        self, constraint: np.ndarray, succeeded: bool = False, unstable: bool = False
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        task, worst = self._task, constraint[0]
        each_has_one = task.constraints == task.agents and not task.final_constraints
        own = worst if each_has_one else np.full(task.agents, worst.max())
        shared = {
            "dt": float(self._episodes.given_dt[0]),
            "succeeded": succeeded,
            "unstable": unstable,
        }
        seen = zip(self._episodes.sense()[1][0].numpy(), task.observation_sizes, strict=True)
        return self._by_agent(view[:size].copy() for view, size in seen), self._by_agent(
            shared | {"constraint": float(c), "constraints": worst.tolist()} for c in own
        )

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        if seed is not None:
            self._episodes.rng = np.random.default_rng(seed)
        self._episodes.reset()
        self.agents = list(self.possible_agents)
        return self._report(self._episodes.system.measure_constraint(self._episodes.physics))

    def step(self, actions: dict[str, np.ndarray]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise RuntimeError("no episode is running: call reset() first")
        joint = np.zeros((1, self._task.agents, self._task.action_dim))
        for index, agent in enumerate(self.possible_agents):
            joint[0, index, : self._task.action_sizes[index]] = actions[agent]
        dt = self._episodes.dt
        outcome = self._episodes.step(joint)
        reward = float((-outcome.cost_rate * dt - outcome.final_cost)[0])
        terminated = bool(np.any(outcome.terminated))
        truncated = bool(np.any(self._episodes.out_of_time | outcome.truncated | outcome.unstable))
        shared = [dict.fromkeys(self.agents, value) for value in (reward, terminated, truncated)]
        if terminated or truncated:
            self.agents = []
        observations, infos = self._report(
            outcome.constraint, bool(np.any(outcome.succeeded)), bool(np.any(outcome.unstable))
        )
        return observations, shared[0], shared[1], shared[2], infos
