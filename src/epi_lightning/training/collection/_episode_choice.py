"""Which episodes a batch runs: fresh ones, hard ones, and those that carry on without end."""

import math

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._problem import Problem, Scenarios
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.networks._policy import Policy
from epi_lightning.systems.core._episodes import Controller, Episodes, for_one_episode
from epi_lightning.training.collection._hard_episodes import HardEpisodes

_FEWEST_STEPS = 4  # of an episode that an algorithm cuts short
_SEARCH_EVERY = 4  # iterations: a large batch costs less for each episode
_CARRIED = 0.25  # of a batch. Under half, so that the median episode, which sets the units, is new.
_MEAN_LIFE = 8  # batches


def on_its_device(policy: torch.nn.Module) -> Controller:
    device = next(policy.parameters()).device
    act = for_one_episode(policy)
    return lambda seen, dt: act(seen.to(device), dt.to(device))


class EpisodeChoice:
    """Serves an algorithm's `sampling`. What it remembers is in `kept`, which checkpoints store.

    Hard episodes are a batch's first rows, and those that are carried on its last.
    """

    def __init__(
        self, algorithm: Algorithm, episodes: Episodes, task: Problem, kept: dict[str, Tensor]
    ) -> None:
        self._algorithm, self._episodes, self._task, self._kept = algorithm, episodes, task, kept
        share = algorithm.sampling().hard_share
        self._hard = HardEpisodes(share, episodes.system, task, kept) if share else None

    def before_batch(self, iteration: int) -> None:
        self._wanted = wanted = self._algorithm.sampling()
        episodes, hard = self._episodes, self._hard
        count = int(wanted.search_share * _SEARCH_EVERY * episodes.count)
        due = count and wanted.archives and iteration % _SEARCH_EVERY == 0
        if due and hard and hard.has_a_long_tail:
            hard.search(on_its_device(self._algorithm.policy), count, episodes.count, episodes.rng)

    def choose(self, scenarios: Scenarios) -> Scenarios:
        """As many as were freshly drawn."""
        task, rng, ends = self._task, self._episodes.rng, self._kept.get("carried_physics")
        self._living = np.zeros(0, dtype=np.int64)
        if task.endless and ends is not None and ends.shape[1] == scenarios.physics.shape[1]:
            living = np.flatnonzero(rng.random(len(ends)) > 1 / _MEAN_LIFE)
            self._living = living[: int(_CARRIED * len(scenarios))]
            scenarios = Scenarios(scenarios.physics.copy(), scenarios.intervals)
            scenarios.physics[self._carried] = ends.numpy()[self._living]
        if self._hard:
            scenarios = self._hard.choose(scenarios, rng)
            self._hard.midway[self._carried] = True
        share = self._wanted.episode_share if task.runs_away and not task.endless else 1.0
        steps = max(_FEWEST_STEPS, math.ceil(share * scenarios.intervals.shape[1]))
        return Scenarios(scenarios.physics, scenarios.intervals[:, :steps])

    @property
    def _carried(self) -> slice:
        return slice(self._episodes.count - len(self._living), None)

    def prepare(self) -> Tensor:
        """Once the episodes have begun, set their actuators. It gives the actors' memory."""
        episodes, policy = self._episodes, self._algorithm.policy
        if actuators := episodes.actuators:
            actuators.waits_at_first[self._carried] = False
            if self._hard:
                self._hard.hand_down(actuators)
        if not isinstance(policy, Policy):
            return torch.zeros(episodes.count, 0)
        memory, stored = policy.blank_memory(episodes.count).cpu(), self._kept.get("carried_memory")
        if stored is not None and stored.shape[1:] == memory.shape[1:]:
            memory[self._carried] = stored[self._living]
        return memory

    def after_batch(self, batch: TensorDictBase, visited: list[np.ndarray], memory: Tensor) -> None:
        """Mark its rows, and remember those that will run again."""
        if self._hard:
            self._hard.mark(batch)
            if self._wanted.archives:
                self._hard.remember(batch, visited)
        if self._task.endless:
            carried = torch.arange(len(batch)) >= self._carried.start
            batch["carried_on"] = carried[:, None, None].expand(*batch.shape, 1)
            last = batch["next"][:, -1]
            goes_on = ~(last["terminated"] | last["unstable"])[:, 0]
            goes_on &= (last["constraint"] <= 0).all(-1)
            goes_on[: len(batch) - int(_CARRIED * len(batch))] = False
            self._kept["carried_physics"] = torch.from_numpy(self._episodes.physics)[goes_on]
            self._kept["carried_memory"] = memory[goes_on]
