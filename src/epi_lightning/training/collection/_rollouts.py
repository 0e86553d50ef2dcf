"""The data loaders: fresh episodes to learn from, and the same ones to evaluate on."""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.certificate._risk import risk_of
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._metrics import TRAINING, VALIDATION, summarise
from epi_lightning.systems.core._system import System
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.systems.kernel._simulate import compiled, record
from epi_lightning.training.collection._collector import EpisodeCollector
from epi_lightning.training.collection._episode_choice import EpisodeChoice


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
        threads: int = 1,
    ) -> None:
        self._seed, self._count, self._algorithm = config.seed, config.episodes, algorithm
        self._iterations, self._rank = iterations, rank
        self._env = ContinuousTimeEnv(system.for_training(), config.episodes)
        self._env.episodes.training = True
        kept = {} if kept is None else kept
        system, risk = self._env.episodes.system, partial(risk_of, config, system)
        self._choice = EpisodeChoice(algorithm, system, self._env.task, kept, risk, threads)

    def __len__(self) -> int:
        return len(self._iterations)

    def _explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        device = self._algorithm.device
        if device.type == "cpu":
            return self._algorithm.explore(step)
        chosen = self._algorithm.explore({key: value.to(device) for key, value in step.items()})
        return {key: value.cpu() for key, value in chosen.items()}

    def _noise(self, steps: int, episodes: int) -> np.ndarray:
        return self._algorithm.action_noise(steps, episodes).flatten(2).cpu().numpy()

    def __iter__(self) -> Iterator[TensorDictBase]:
        algorithm, episodes = self._algorithm, self._env.episodes
        batches = iter(collector := EpisodeCollector(self._env, self._explore))
        for iteration in self._iterations:
            seed, _ = iteration_seeds(self._seed, iteration, self._rank)
            episodes.rng, collector.number = np.random.default_rng(seed), iteration
            collector.starts = self._choice.choose(self._count, iteration, episodes.rng)
            kernel = algorithm.explores_by_noise and compiled(episodes.system, algorithm.policy)
            collector.compiled = (kernel, self._noise) if kernel else None
            batch = next(batches)
            self._choice.after_batch(batch, collector.physics, collector.memory)
            yield batch


def validation_metrics(
    system: System, policy: torch.nn.Module, episodes: int, *entropy: int
) -> dict[str, float]:
    """Of the deterministic policy, on episodes that training and the summary never see."""
    rng = np.random.default_rng([VALIDATION, *entropy])
    # Whatever a system caches here, training may differentiate later.
    with torch.inference_mode(False), torch.no_grad():
        quick = system.for_validation()
        metrics = summarise(
            system, record(quick, policy, draw_scenarios(quick, episodes, rng), rng)
        )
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
