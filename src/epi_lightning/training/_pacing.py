"""Sets a run's length: its schedule waits half-way while the policy gains, or goes back."""

import copy
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from epi_lightning._distributed import mean_over_ranks
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.config.schema._run import ROUNDS, RunConfig
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._metrics import PACING
from epi_lightning.systems.kernel._simulate import compiled, score
from epi_lightning.training._data import RolloutData
from epi_lightning.training._pace import (
    best_of,
    cheapest,
    has_collapsed,
    is_gaining,
    is_lost,
    is_set_back,
    standing,
    unsafe_share,
)
from epi_lightning.training.callbacks._iterations import begin_iteration
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

_EVERY = 5  # iterations between standings
_WAITS_AT = 0.5  # share of the schedule, where safety has come in and steps are still bold
_SCOUTS_AT = 0.8  # times `iterations`
_PATIENCE = 1 / 3  # of the iterations since the start, in which the policy must have gained
_EPISODES, _COMPILED_EPISODES = 32, 256
_FAILED = 0.25  # of episodes: a start that leaves so many unsafe has failed


def _kept(algorithm: EPI, now: list[float]) -> dict[str, Any]:
    return {"standing": now, "weights": copy.deepcopy(algorithm.policy.state_dict())}


class Pacing(Callback):
    """It spends the `extra_iterations` that the usual rounds leave over."""

    def __init__(self, config: RunConfig, data: RolloutData) -> None:
        self._config, self._data = config, data
        self._waits_at = round(_WAITS_AT * config.iterations)
        self._standings: list[list[float]] = []
        self._began = 0  # the iteration of the latest start
        # A standing and its `weights`: of a failed start, of a scouted policy while it held, and
        # of the cheapest policy that was safe.
        self._failed: dict[str, Any] = {}
        self._held: dict[str, Any] = {}
        self._cheapest: dict[str, Any] = {}

    def restore(self, resumed: Checkpoint) -> None:
        if (stored := resumed.contents.get("pace")) and not resumed.task_changed(self._config):
            self._standings, self._began, self._failed, self._held, self._cheapest = stored

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint["pace"] = [
            self._standings,
            self._began,
            self._failed,
            self._held,
            self._cheapest,
        ]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not isinstance(pl_module, EPI):
            return
        config, counts = self._config, self._data.iterations.counts
        spare = config.extra_iterations - ROUNDS * config.round_length - counts.repeated_iterations
        place = counts.iteration - counts.repeated_iterations
        back = self._wait(pl_module, batch, place, spare)
        if pl_module.scouted and not self._held:  # a new manoeuvre gets the wait again
            self._standings, self._began = [], counts.iteration - self._safe
            back = max(0, min(spare, place - self._safe))
        if pl_module.scouted and not (self._held and place % _EVERY):
            self._keep_manoeuvre(pl_module)
        elif self._standings and place > self._waits_at and not place % _EVERY:
            self._keep_safety(pl_module)
        if back:
            counts.repeated_iterations += back
            begin_iteration(config, pl_module, counts, trainer.global_rank)

    def _wait(self, algorithm: EPI, batch: Any, place: int, spare: int) -> int:
        """How many iterations to repeat, at this `place` in the schedule."""
        iterations, done = self._config.iterations, self._data.iterations.counts.iteration
        to_go = self._waits_at - place
        if to_go < 0 and place < iterations and not to_go % _EVERY:
            return _EVERY * (min(spare, self._owed(place)) >= _EVERY)
        if (
            place < self._safe
            or to_go < 0
            or to_go % _EVERY
            or (spare < _EVERY and not self._failed)
        ):
            return 0
        self._standings.append(self._standing(algorithm))
        standings, age = np.array(self._standings), done - self._began
        if cheapest(standings) == len(standings) - 1:
            self._cheapest = _kept(algorithm, self._standings[-1])
        if to_go:
            return 0
        can_wait = spare - self._drawn_out() >= _EVERY
        if can_wait and is_gaining(standings, round(_PATIENCE * age / _EVERY)):
            if 0 <= age - _SCOUTS_AT * iterations < _EVERY:  # or a dead end could take all the wait
                algorithm.scout(batch)
            return _EVERY
        if is_set_back(standings):  # by a bold step, which the small ones to come would not undo
            algorithm.policy.load_state_dict(self._cheapest["weights"])
            standings = standings[standings[:, 0] == 0]
        unsafe, failed, self._failed = unsafe_share(standings), self._failed, {}
        if failed and failed["unsafe"] < unsafe:
            algorithm.take_over(failed["weights"])
        if failed or unsafe < _FAILED or spare < place or algorithm.scouted:
            return 0
        self._failed = {"unsafe": unsafe, "weights": copy.deepcopy(algorithm.state_dict())}
        self._standings, self._began = [], done
        algorithm.start_again()
        return place

    def _drawn_out(self) -> int:
        """A slow learner also gains slowly as its steps shrink, so the rest of the schedule is
        drawn out by as many iterations as the wait outlasted it."""
        return max(0, self._waited - (self._config.iterations - self._waits_at))

    def _owed(self, place: int) -> float:
        """Of those, how many are due at this `place` and have not been run."""
        share = (place - self._waits_at) / (self._config.iterations - self._waits_at)
        repeated = self._data.iterations.counts.iteration - self._began - place
        return share * self._drawn_out() - max(0, repeated - self._waited)

    @property
    def _waited(self) -> int:
        """There is a standing every few iterations, from safety's coming in to the wait's end."""
        return _EVERY * (len(self._standings) - 1 - (self._waits_at - self._safe) // _EVERY)

    @property
    def _safe(self) -> int:
        return round(self._config.algorithm.safety_end * self._config.iterations)

    def _keep_manoeuvre(self, algorithm: EPI) -> None:
        """Once it is lost, no slope leads back to it."""
        now, held = self._standing(algorithm), self._held
        if held and has_collapsed(now, held["standing"]):
            algorithm.policy.load_state_dict(held["weights"])
            return
        self._held = _kept(algorithm, best_of(now, held["standing"]) if held else now)

    def _keep_safety(self, algorithm: EPI) -> None:
        """A loop that has begun to ring gets worse as each swing is pushed back from its limit."""
        now, safe = self._standing(algorithm), self._cheapest.get("standing")
        if now[0] == 0 and not (safe and safe[1] <= now[1]):
            self._cheapest = _kept(algorithm, now)
        elif safe and is_lost(now, safe, bool(algorithm.failed_tests)):
            algorithm.policy.load_state_dict(self._cheapest["weights"])
            algorithm.descent.halt("actor")

    def _standing(self, algorithm: EPI) -> list[float]:
        system, policy = self._data.system.for_validation(), algorithm.policy
        rng = np.random.default_rng([PACING, algorithm.global_rank, self._config.seed])
        count = _COMPILED_EPISODES if compiled(system, policy) else _EPISODES
        with torch.no_grad():
            scenarios = draw_scenarios(system, count, rng).cut(system.batch_steps)
            scores = score(system, policy, scenarios, rng, self._data.threads, patient=False)
        own = standing(scores, system.is_safe(scenarios.physics))
        return mean_over_ranks(torch.from_numpy(own).to(algorithm.device)).tolist()
