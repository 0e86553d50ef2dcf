"""The inputs and the installation that a policy was trained on, from its checkpoint alone."""

from dataclasses import fields

import numpy as np
from torch import nn

from epi_lightning.config.schema._tasks import ClockConfig, TaskConfig
from epi_lightning.exporting._interface import Installation, Interface
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

_DEVIATIONS = 3


def add_ranges(interface: Interface, checkpoint: Checkpoint, policy: nn.Module) -> None:
    """An observation's is an estimate: a checkpoint keeps its mean and deviation only."""
    task = checkpoint.contents["config"]["task"]
    stored = task.get("clock", {})
    known = {it.name: stored[it.name] for it in fields(ClockConfig) if it.name in stored}
    clock = ClockConfig(**known)
    episodes = min(1000, 1 + 10**6 // clock.episode_steps)
    intervals = draw_intervals(clock, episodes, np.random.default_rng(0))
    interface.dt_range = float(intervals.min()), float(intervals.max())
    interface.duration = duration = float(intervals.sum(1).max())
    actuators = TaskConfig(**{key: task[key] for key in ("delay", "actuator_gain") if key in task})
    noise = dict(checkpoint.task.sensor_noise)
    interface.installation = Installation(
        actuators.delay_range, actuators.gain_range, noise, clock.announced, clock.endless
    )
    last_state = interface.states[-1 - checkpoint.task.held_controls :][:1]
    if (normaliser := getattr(policy, "normaliser", None)) is None:
        return
    for agent in interface.agents:
        means, spreads = (it[agent.index].tolist() for it in (normaliser.mean, normaliser.std))
        for name, mean, spread in zip(agent.observations, means, spreads, strict=False):
            is_time = [name] == ["t"] == last_state and 0 <= mean <= duration
            reach = _DEVIATIONS * spread
            agent.ranges.append((0.0, duration) if is_time else (mean - reach, mean + reach))
