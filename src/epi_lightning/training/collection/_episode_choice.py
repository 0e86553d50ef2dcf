"""Which episodes a batch runs: fresh ones, near misses, and those that carry on without end."""

import math
from collections.abc import Callable

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import gather, world_size
from epi_lightning._problem import Problem, Scenarios
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.certificate._bound import risk_bound
from epi_lightning.certificate._risk import CONFIDENCE
from epi_lightning.networks._policy import Policy
from epi_lightning.systems.core._draws import block_size, completed
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._system import System, merged
from epi_lightning.systems.kernel._simulate import compiled, score
from epi_lightning.training.collection._collector import Starts
from epi_lightning.training.collection._near_misses import NearMisses

_SCREEN_EVERY = 5  # iterations
_FEWEST_SCREENED = 512  # at a time
_WORTH_SCREENING = 1e5  # episodes, which cost little beside training. A large risk gets part of it.
_GREATEST = 32  # of each constraint's values, which tell how near the fresh episodes come
_REPLAYED = 1 / 3  # of the near misses' places, where they come from the batches alone
_CARRIED = 0.25  # of a batch. Under half, so that the median episode, which sets the units, is new.
_MEAN_LIFE = 8  # batches
_OPENING, _WHOLE_EVERY = 400, 4  # decisions of a long episode, and batches


class EpisodeChoice:
    """Serves an algorithm's `sampling`. What it remembers is in `kept`, which checkpoints store.

    Near misses are a batch's first rows, and those that are carried on its last. In a compiled
    loop they are found by screening, of more episodes the smaller the `risk` is.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        system: System,
        task: Problem,
        kept: dict[str, Tensor],
        risk: Callable[[], float],
        threads: int,
    ) -> None:
        self._algorithm, self._system, self._task, self._kept = algorithm, system, task, kept
        self._risk, self._threads, self._near = risk, threads, NearMisses(system, kept)

    def _drawn(self, count: int, rng: np.random.Generator) -> Scenarios:
        system = self._system
        drawn = draw_scenarios(system, count, rng).cut(system.batch_steps)
        return completed(system, drawn, rng, self._is_compiled)

    def choose(self, count: int, iteration: int, rng: np.random.Generator) -> Starts:
        task, policy, near = self._task, self._algorithm.policy, self._near
        self._rng = rng
        self._wanted = wanted = self._algorithm.sampling()
        self._is_compiled = bool(compiled(self._system, policy))
        steps = self._system.batch_steps
        if wanted.openings and iteration % _WHOLE_EVERY:
            parts = math.ceil(steps / _OPENING)
            count, steps = count * parts, steps // parts
        scenarios = self._drawn(count, rng)
        near.forget_unless_like(scenarios)
        if self._is_compiled and wanted.archives and iteration % _SCREEN_EVERY == 0:
            self._screen(rng)
        places = int(wanted.hard_share * count * (1 if self._is_compiled else _REPLAYED))
        self._hard = hard = min(places, len(near))
        if hard:
            scenarios = Scenarios.join(near.chosen(hard, rng), scenarios[hard:])
        self._chosen, memory = scenarios, torch.zeros(count, 0)
        if isinstance(policy, Policy):
            memory = policy.blank_memory(count).cpu()
        self._carried, ends = np.zeros(count, dtype=bool), self._kept.get("carried_physics")
        if task.endless and ends is not None and ends.shape[1] == scenarios.physics.shape[1]:
            living = np.flatnonzero(rng.random(len(ends)) > 1 / _MEAN_LIFE)[: int(_CARRIED * count)]
            self._carried[count - len(living) :] = True
            scenarios.physics[self._carried] = ends.numpy()[living]
            if (stored := self._kept["carried_memory"]).shape[1:] == memory.shape[1:]:
                memory[self._carried] = stored[living]
        return Starts(scenarios.cut(steps), memory, self._carried, hard)

    def _screen(self, rng: np.random.Generator) -> None:
        """Ever more as the run goes, since a later policy's near misses stay near for longer."""
        algorithm, near, size = self._algorithm, self._near, block_size(self._system)
        share = 4 * algorithm.progress**3 * algorithm.stride * _SCREEN_EVERY
        share *= self._wanted.thoroughness
        in_a_run = max(1 / (risk := self._risk()), math.sqrt(_WORTH_SCREENING / risk))
        count = max(_FEWEST_SCREENED, round(share * in_a_run / world_size()))
        greatest, violations = np.zeros((0, self._task.constraints)), 0
        for start in range(0, count, size):
            scenarios = self._drawn(min(size, count - start), rng)
            worst, unsafe = self._scored(scenarios, rng)
            if not start:
                kept = near.scenarios if len(near) else scenarios[:0]
                nearness = self._nearness(self._scored(kept, rng)[0]) if len(kept) else np.zeros(0)
            own = self._nearness(worst)
            rows = np.flatnonzero(own > (nearness[-1] if start and near.is_full else -np.inf))
            nearness = near.keep(Scenarios.join(kept, scenarios[rows]), np.r_[nearness, own[rows]])
            kept, violations = near.scenarios, violations + int(unsafe.sum())
            greatest = np.sort(np.r_[greatest, worst], 0)[-_GREATEST:]
        bound = risk_bound(sum(gather(violations)), count * world_size(), CONFIDENCE)
        algorithm.take_screening(torch.from_numpy(greatest).float().to(algorithm.device), bound)

    def _scored(
        self, scenarios: Scenarios, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        policy = self._algorithm.policy
        scores = score(self._system, policy, scenarios, rng, self._threads, patient=False)
        return self._near.mendable(scenarios, scores.worst), scores.unsafe

    def _nearness(self, worst: np.ndarray) -> np.ndarray:
        return (
            self._algorithm.nearness(torch.from_numpy(worst).to(self._algorithm.device))
            .cpu()
            .numpy()
        )

    def after_batch(self, batch: TensorDictBase, physics: np.ndarray, memory: Tensor) -> None:
        """Mark its rows, and remember those that will run again. `physics` is where they ended."""
        rows, marks = torch.arange(len(batch)), {}
        if self._wanted.hard_share:
            marks["fresh"] = rows >= self._hard
        if self._wanted.archives and not self._is_compiled:
            done, count = batch["next", "done"], self._algorithm.task.constraints
            constraint = batch["next", "constraint"].where(done.cumsum(1) == done, -torch.inf)
            worst = self._near.mendable(
                self._chosen, merged(constraint.amax(1).double().numpy(), count)
            )
            # So that episodes which no policy can save do not keep their places.
            worst[: self._hard][self._rng.random(self._hard) < 1 / _MEAN_LIFE] = -np.inf
            self._near.keep(
                self._chosen,
                self._nearness(worst),
                max(1, int(_REPLAYED * self._wanted.hard_share * len(batch))),
            )
        if self._task.endless:
            marks["carried_on"] = torch.from_numpy(self._carried)
            last = batch["next"][:, -1]
            goes_on = ~(last["terminated"] | last["unstable"])[:, 0]
            goes_on &= (last["constraint"] <= 0).all(-1) & (
                rows >= len(rows) - int(_CARRIED * len(rows))
            )
            self._kept["carried_physics"] = torch.from_numpy(physics)[goes_on]
            self._kept["carried_memory"] = memory[goes_on]
        for name, mark in marks.items():
            batch[name] = mark[:, None, None].expand(*batch.shape, 1)
