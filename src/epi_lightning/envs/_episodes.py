"""A system and a clock, run as a batch of episodes."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from epi_lightning._spec import TaskSpec
from epi_lightning.envs._clocks import draw_intervals, mean_interval
from epi_lightning.envs._system import Outcome, Record, System

Controller = Callable[[Tensor, Tensor], Tensor]  # observations and dt to actions


def task_spec(system: System) -> TaskSpec:
    state, observation = Episodes(system, 1, np.random.default_rng(0)).sense()
    return TaskSpec(
        state_dim=state.shape[-1],
        observation_dim=observation.shape[-1],
        action_sizes=system.action_sizes,
        constraints=system.constraints,
        mean_dt=mean_interval(system.config.clock),
        differentiable_constraint=system.known_terms().own_constraint is not None,
    )


class Episodes:
    def __init__(self, system: System, count: int, rng: np.random.Generator) -> None:
        self.system, self.count, self.rng = system, count, rng
        self.steps = system.config.clock.episode_steps
        self._rows = np.arange(count)
        self.reset()

    def reset(self, which: np.ndarray | None = None) -> None:
        """Start every episode anew, or those of a mask."""
        count = self.count if which is None else int(which.sum())
        physics = self.system.start(count, self.rng)
        intervals = draw_intervals(self.system.config.clock, count, self.rng)
        if which is None:
            self.physics, self._intervals = physics, intervals
            self._go_to(np.zeros(count, dtype=np.int64))
        else:
            self.physics = self.physics.copy()
            self.physics[which], self._intervals[which] = physics, intervals
            self._go_to(np.where(which, 0, self.step_index))

    def _go_to(self, step_index: np.ndarray) -> None:
        self.step_index = step_index
        # The coming interval; after the last, the last again.
        self.dt = self._intervals[self._rows, np.minimum(step_index, self.steps - 1)]

    @property
    def out_of_time(self) -> np.ndarray:
        return self.step_index >= self.steps

    def sense(self) -> tuple[Tensor, Tensor]:
        return self.system.sense(self.physics)

    def step(self, action: np.ndarray) -> Outcome:
        dt, system = self.dt, self.system
        outcome = system.advance(self.physics, action.astype(float).clip(-1, 1), dt, self.rng)
        if system.config.noise.variance:
            self._disturb(outcome, dt)
        for flag in ("terminated", "unstable", "captured"):
            if getattr(outcome, flag) is False:
                setattr(outcome, flag, np.zeros(self.count, dtype=bool))
        if np.count_nonzero(outcome.unstable):
            self._undo_unstable(outcome)
        self.physics = outcome.physics
        self._go_to(self.step_index + 1)
        return outcome

    def _disturb(self, outcome: Outcome, dt: np.ndarray) -> None:
        noise = self.system.config.noise
        variance = noise.variance * (dt[:, None] if noise.form == "diffusion" else 1.0)
        disturbed = outcome.physics[:, self.system.noisy_columns()]
        disturbed += np.sqrt(variance) * self.rng.standard_normal(disturbed.shape)
        outcome.constraint_at_end = self.system.measure_constraint(outcome.physics)
        outcome.constraint = np.maximum(outcome.constraint, outcome.constraint_at_end)

    def _undo_unstable(self, outcome: Outcome) -> None:
        """Report the last sound state in place of whatever the diverged simulation holds."""
        unstable = np.asarray(outcome.unstable)
        before = self.system.measure_constraint(self.physics)[unstable]
        outcome.physics[unstable] = self.physics[unstable]
        outcome.constraint[unstable] = outcome.constraint_at_end[unstable] = before
        outcome.cost_rate[unstable] = 0.0
        outcome.terminated = outcome.terminated & ~unstable


def record_episodes(
    system: System, controller: Controller, count: int, rng: np.random.Generator
) -> Record:
    """Run `count` episodes to their ends."""
    episodes = Episodes(system, count, rng)
    alive = np.ones(count, dtype=bool)
    physics, steps = [episodes.physics], []
    while alive.any():
        dt = episodes.dt
        with torch.no_grad():
            action = controller(episodes.sense()[1], torch.from_numpy(dt).float()).cpu().numpy()
        outcome = episodes.step(action)
        step = {field.name: getattr(outcome, field.name) for field in fields(outcome)}
        episodes.physics = np.where(alive[:, None], step.pop("physics"), physics[-1])
        physics.append(episodes.physics)
        for name in ("cost_rate", "terminated", "unstable", "captured"):
            step[name] = step[name] * alive
        steps.append(step | {"action": action, "dt": dt * alive, "alive": alive})
        alive = alive & ~(step["terminated"] | step["unstable"] | episodes.out_of_time)
    columns = {name: np.stack([step[name] for step in steps]) for name in steps[0]}
    return Record(physics=np.stack(physics), **columns)
