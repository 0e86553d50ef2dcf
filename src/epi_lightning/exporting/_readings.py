"""What a supervisor would measure after each decision: at the next one, and before it."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from epi_lightning.systems.core._episodes import Controller, Episodes, record_episodes
from epi_lightning.systems.core._system import Record, System


@dataclass
class Readings:
    """[steps, episodes, checks + 1, ...]. The last of an interval is at its end."""

    observation: Tensor  # flat over agents, padded
    elapsed: Tensor  # since the decision
    violated: np.ndarray  # since the decision


def can_read_between(system: System) -> bool:
    """Other systems move only by whole steps, or cannot run an interval twice."""
    return not (system.tick or system.seeded_starts)


def record_readings(
    system: System, controller: Controller, count: int, rng: np.random.Generator, checks: int
) -> tuple[Record, Readings]:
    """Each check falls at a random time in its own share of the interval."""
    checks, (aside,) = checks * can_read_between(system), rng.spawn(1)
    taken: list[list[tuple[Tensor, np.ndarray, np.ndarray]]] = []

    def read(episodes: Episodes, action: np.ndarray) -> None:
        taken.append([])
        for index in range(checks):
            branch = copy.deepcopy(episodes, {id(system): system, id(rng): aside})
            branch.dt = elapsed = episodes.dt * (index + aside.uniform(0.01, 1, count)) / checks
            violated = ~np.all(branch.step(action).constraint <= 0, axis=-1)
            taken[-1].append((branch.sense()[1].flatten(1), elapsed, violated))

    record = record_episodes(system, controller, count, rng, before_step=read)
    for step, readings in enumerate(taken):
        observation = system.sense(record.physics[step + 1])[1].flatten(1)
        readings.append((observation, record.dt[step], record.violated[step]))
    observations, elapsed, violated = (
        np.array([[np.asarray(it[part]) for it in readings] for readings in taken]).swapaxes(1, 2)
        for part in range(3)
    )
    return record, Readings(
        torch.from_numpy(observations), torch.from_numpy(elapsed).float(), violated
    )
