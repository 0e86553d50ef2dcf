"""Whether a task can be trained as it is installed, and what it hides from its agents."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._problem import Problem
from epi_lightning.checking._finding import Finding
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.systems.core._installation import require_trainable
from epi_lightning.systems.core._system import Record, System

_STATES = 32  # at which observations are probed
_NAMED = 4


def installation(
    system: System, task: Problem, record: Record, algorithm: AlgorithmConfig
) -> Iterator[Finding]:
    try:
        require_trainable(system)
    except ConfigError as error:
        yield "error", "installation", str(error)
    if task.team or not (hidden := list(_hidden(system, task, record))):
        return
    advice = {
        False: "algorithm.memory=true lets each actor make up for that from what it has seen.",
        True: "algorithm.memory is true, so each actor can make up for that.",
        None: "With algorithm.name=epi, algorithm.memory=true lets each actor make up for that.",
    }[getattr(algorithm, "memory", None)]
    yield "ok", "memory", f"hidden from the agents: {'; '.join(hidden)}. {advice}"


def _hidden(system: System, task: Problem, record: Record) -> Iterator[str]:
    config = system.config
    if config.delay_range[1]:
        yield "the controls that task.delay still holds back"
    if config.gain_range[0] < config.gain_range[1]:
        yield "each episode's task.actuator_gain"
    if task.sensor_noise:
        yield "the true values under sensor_noise"
    with suppress(EpiError):  # the user's `observe` may refuse a state that no episode reaches
        yield from _out_of_view(system, task, record)


@torch.no_grad()
def _out_of_view(system: System, task: Problem, record: Record) -> Iterator[str]:
    """Each component in turn is taken from another visited state, to see whose view changes."""
    visited = record.physics[:-1][record.alive]
    state = torch.from_numpy(system.state(np.random.default_rng(0).choice(visited, _STATES)))
    seen, noticed = system.observe(state.clone()), dict[str, np.ndarray]()
    for column, name in enumerate(task.state_names[: task.state_dim - task.held_controls]):
        other = state.clone()
        other[:, column] = state[:, column].roll(1)
        if not ((name == "t" and system.time_column is not None) or torch.equal(other, state)):
            noticed[name] = (system.observe(other) != seen).any(-1).any(0).numpy()
    if unseen := [name for name, agents in noticed.items() if not agents.all()]:
        partly = any(noticed[name].any() for name in unseen)
        names = ", ".join(unseen[:_NAMED] + ["..."] * (len(unseen) > _NAMED))
        yield f"{names}, which {'not every agent' if partly else 'no agent'} sees"
    elif (fewest := min(task.observation_sizes)) < len(noticed):
        yield f"part of the state, since a view has {fewest} numbers for {len(noticed)}"
