"""The data loaders: fresh episodes to learn from, and the same ones to evaluate on."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.networks._policy import Policy
from epi_lightning.systems.core._episodes import (
    Controller,
    Episodes,
    for_one_episode,
    record_episodes,
)
from epi_lightning.systems.core._metrics import TRAINING, VALIDATION, summarise
from epi_lightning.systems.core._system import System
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.training.collection._carried_on import CarriedOn
from epi_lightning.training.collection._collector import EpisodeCollector
from epi_lightning.training.collection._hard_episodes import HardEpisodes

_NOISIER = 1.4  # times the sensors' errors, so that training meets their rare large ones
_FEWEST_STEPS = 4  # of an episode that an algorithm cuts short
_SEARCH_EVERY = 4  # iterations: a large batch costs less for each episode


def _on_its_device(policy: torch.nn.Module) -> Controller:
    device = next(policy.parameters()).device
    act = for_one_episode(policy)
    return lambda seen, dt: act(seen.to(device), dt.to(device))


def iteration_seeds(seed: int, iteration: int, rank: int) -> list[int]:
    """For the environment and for the algorithm. With these, a checkpoint needs no generator."""
    entropy = np.random.SeedSequence([TRAINING, iteration, rank, seed])
    return entropy.generate_state(2, np.uint64).tolist()


class Counted(Protocol):
    """Such as a range."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[int]: ...


class Rollouts:
    """One TensorDict [episodes, steps] for each of `iterations`.

    The length matters: Lightning fetches an iterable without one a batch early, so every batch
    would come from the policy before the current one.
    """

    def __init__(
        self,
        config: RunConfig,
        system: System,
        algorithm: Algorithm,
        iterations: Counted,
        rank: int,
        kept: dict[str, Tensor] | None = None,
    ) -> None:
        self._seed, self._algorithm = config.seed, algorithm
        self._iterations, self._rank = iterations, rank
        self._env = ContinuousTimeEnv(system.for_training().noisier(_NOISIER), config.episodes)
        share = getattr(algorithm.config, "hard_share", 0.0)
        kept = {} if kept is None else kept
        self._hard = HardEpisodes(share, self._env.episodes.system, kept) if share else None
        self._carried = CarriedOn(kept) if system.config.clock.endless else None
        self._may_cut_short = system.may_run_away and not self._carried
        self._env.episodes.training = True

    def __len__(self) -> int:
        return len(self._iterations)

    def _explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        device = self._algorithm.device
        if device.type == "cpu":
            return self._algorithm.explore(step)
        chosen = self._algorithm.explore({key: value.to(device) for key, value in step.items()})
        return {key: value.cpu() for key, value in chosen.items()}

    def _search(self, hard: HardEpisodes) -> None:
        episodes, share = self._env.episodes, getattr(self._algorithm.config, "search_share", 0.0)
        if count := int(share * _SEARCH_EVERY * episodes.count):
            hard.search(_on_its_device(self._algorithm.policy), count, episodes.count, episodes.rng)

    def _choose(self, scenarios: Scenarios) -> Scenarios:
        for chooser in (self._carried, self._hard):
            if chooser:
                scenarios = chooser.choose(scenarios, self._env.episodes.rng)
        share = getattr(self._algorithm, "episode_share", 1.0) if self._may_cut_short else 1.0
        steps = max(_FEWEST_STEPS, math.ceil(share * scenarios.intervals.shape[1]))
        return Scenarios(scenarios.physics, scenarios.intervals[:, :steps])

    def _prepare(self, episodes: Episodes) -> Tensor:
        if self._hard and episodes.actuators:
            self._hard.hand_down(episodes.actuators)
        policy, blank = self._algorithm.policy, torch.zeros(episodes.count, 0)
        if isinstance(policy, Policy):
            blank = policy.blank_memory(episodes.count).cpu()
        return self._carried.first_memory(blank) if self._carried else blank

    def __iter__(self) -> Iterator[TensorDictBase]:
        hard, episodes = self._hard, self._env.episodes
        collector = EpisodeCollector(self._env, self._explore, self._choose)
        collector.prepare = self._prepare
        batches = iter(collector)
        for iteration in self._iterations:
            seed, _ = iteration_seeds(self._seed, iteration, self._rank)
            episodes.rng = np.random.default_rng(seed)
            heeded = getattr(self._algorithm, "heeds_near_misses", True)
            if hard and heeded and hard.has_a_long_tail and iteration % _SEARCH_EVERY == 0:
                self._search(hard)
            batch = next(batches)
            if hard:
                hard.mark(batch)
                if heeded:
                    hard.remember(batch, collector.visited)
            if self._carried:
                self._carried.mark(batch)
                self._carried.remember(batch, episodes.physics, collector.memory)
            yield batch


def validation_metrics(
    system: System, policy: torch.nn.Module, episodes: int, *entropy: int
) -> dict[str, float]:
    """Of the deterministic policy, on episodes that training and the summary never see."""
    rng = np.random.default_rng([VALIDATION, *entropy])
    # Whatever a system caches here, training may differentiate later.
    with torch.inference_mode(False), torch.no_grad():
        record = record_episodes(system.for_validation(), _on_its_device(policy), episodes, rng)
    metrics = summarise(system, record)
    return {name: float(value) for name, value in metrics.items() if isinstance(value, float)}


class Evaluation:
    """One batch: the metrics of this rank's episodes, under the policy as it is when asked."""

    def __init__(self, system: System, algorithm: Algorithm, episodes: int, *entropy: int) -> None:
        self._system, self._algorithm, self._arguments = system, algorithm, (episodes, *entropy)

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        metrics = validation_metrics(self._system, self._algorithm.policy, *self._arguments)
        yield {name: torch.tensor(value, dtype=torch.float64) for name, value in metrics.items()}
