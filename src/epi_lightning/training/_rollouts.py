"""Batches of fresh episodes from a TorchRL collector."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from lightning import LightningDataModule
from tensordict import TensorDictBase
from torchrl.collectors import Collector

from epi_lightning.algorithms._base import Algorithm
from epi_lightning.config._run import RunConfig
from epi_lightning.envs._metrics import TRAINING
from epi_lightning.envs._system import System
from epi_lightning.envs._torchrl import ContinuousTimeEnv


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

    @torch.no_grad()
    def _act(self, step: TensorDictBase) -> TensorDictBase:
        device = self._algorithm.device
        chosen = self._algorithm.explore(step if device.type == "cpu" else step.to(device))
        for key, value in chosen.items():
            step.set(key, value.cpu())
        return step

    def __iter__(self) -> Iterator[TensorDictBase]:
        collector = Collector(
            self._env,
            self._act,
            frames_per_batch=self._config.episodes * self._env.episodes.steps,
            reset_at_each_iter=True,
            track_traj_ids=False,
            trust_policy=True,
            use_buffers=False,
            return_same_td=True,
            auto_register_policy_transforms=False,
        )
        batches = iter(collector)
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
