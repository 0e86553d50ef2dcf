"""The data loaders: fresh episodes to learn from, and the same ones to evaluate on."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._metrics import TRAINING, VALIDATION, summarise
from epi_lightning.systems.core._system import System
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.training.collection._collector import EpisodeCollector
from epi_lightning.training.collection._episode_choice import EpisodeChoice, on_its_device

_NOISIER = 1.4  # times the sensors' errors, so that training meets their rare large ones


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
        self._env.episodes.training = True
        kept = {} if kept is None else kept
        self._choice = EpisodeChoice(algorithm, self._env.episodes, self._env.task, kept)

    def __len__(self) -> int:
        return len(self._iterations)

    def _explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        device = self._algorithm.device
        if device.type == "cpu":
            return self._algorithm.explore(step)
        chosen = self._algorithm.explore({key: value.to(device) for key, value in step.items()})
        return {key: value.cpu() for key, value in chosen.items()}

    def __iter__(self) -> Iterator[TensorDictBase]:
        collector = EpisodeCollector(self._env, self._explore, self._choice.choose)
        collector.prepare = self._choice.prepare
        batches = iter(collector)
        for iteration in self._iterations:
            seed, _ = iteration_seeds(self._seed, iteration, self._rank)
            self._env.episodes.rng = np.random.default_rng(seed)
            self._choice.before_batch(iteration)
            batch = next(batches)
            self._choice.after_batch(batch, collector.visited, collector.memory)
            yield batch


def validation_metrics(
    system: System, policy: torch.nn.Module, episodes: int, *entropy: int
) -> dict[str, float]:
    """Of the deterministic policy, on episodes that training and the summary never see."""
    rng = np.random.default_rng([VALIDATION, *entropy])
    # Whatever a system caches here, training may differentiate later.
    with torch.inference_mode(False), torch.no_grad():
        record = record_episodes(system.for_validation(), on_its_device(policy), episodes, rng)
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
