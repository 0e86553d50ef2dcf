"""Batches of fresh episodes from a TorchRL collector."""

import time
from collections.abc import Iterator

import numpy as np
from lightning import LightningDataModule
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning.algorithms._base import Algorithm
from epi_lightning.config._run import RunConfig
from epi_lightning.envs._metrics import TRAINING
from epi_lightning.envs._system import System
from epi_lightning.envs._torchrl import ContinuousTimeEnv
from epi_lightning.training._collector import EpisodeCollector


class Rollouts:
    """One TensorDict [episodes, steps] for each of `iterations`.

    The length matters: Lightning fetches an iterable without one a batch early, so every batch
    would come from the policy before the current one.
    """

    def __init__(
        self, config: RunConfig, system: System, algorithm: Algorithm, iterations: range, rank: int
    ) -> None:
        self._config, self._algorithm = config, algorithm
        self._iterations, self._rank = iterations, rank
        self._env = ContinuousTimeEnv(system, config.episodes)
        self.seconds = 0.0  # that the latest batch took

    def __len__(self) -> int:
        return len(self._iterations)

    def _explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        device = self._algorithm.device
        if device.type == "cpu":
            return self._algorithm.explore(step)
        chosen = self._algorithm.explore({key: value.to(device) for key, value in step.items()})
        return {key: value.cpu() for key, value in chosen.items()}

    def __iter__(self) -> Iterator[TensorDictBase]:
        batches = iter(EpisodeCollector(self._env, self._explore))
        for iteration in self._iterations:
            started = time.perf_counter()
            entropy = np.random.SeedSequence([TRAINING, iteration, self._rank, self._config.seed])
            for_env, for_algorithm = entropy.generate_state(2, np.uint64).tolist()
            self._env.episodes.rng = np.random.default_rng(for_env)
            self._algorithm.begin_iteration(iteration / self._config.iterations, for_algorithm)
            batch = next(batches)
            self.seconds = time.perf_counter() - started
            yield batch


class RolloutData(LightningDataModule):
    """Builds the rollouts once Lightning knows this process's rank."""

    rollouts: Rollouts

    def __init__(
        self, config: RunConfig, system: System, algorithm: Algorithm, iterations: range
    ) -> None:
        super().__init__()
        self._arguments = config, system, algorithm, iterations

    def train_dataloader(self) -> Rollouts:
        assert self.trainer is not None
        self.rollouts = Rollouts(*self._arguments, self.trainer.global_rank)
        return self.rollouts
