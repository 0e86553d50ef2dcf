"""Tests the policy as its schedule ends, and trains on in rounds until a test is passed."""

import copy
import json
from typing import Any

import torch
from lightning import Callback, Trainer

from epi_lightning._problem import Scenarios
from epi_lightning.certificate._candidate import Candidate
from epi_lightning.certificate._certify import certify
from epi_lightning.certificate._counts import numbered
from epi_lightning.certificate._independence import Draws
from epi_lightning.certificate._ranks import Ranks
from epi_lightning.certificate._risk import planned_test, risk_of
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.core._metrics import rate_interval
from epi_lightning.training._data import RolloutData
from epi_lightning.training.callbacks._trainer_internals import saved_policy, stop
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint
from epi_lightning.training.collection._near_misses import NearMisses

_TELLING = 20  # violations, from which the last test's bound and failing episodes say enough
_FAR = 100  # times the risk. A run that stays so far off is given up early.
_PATIENCE = 2  # rounds


class Certifying(Callback):
    """Each test has episodes of its own, and only afterwards does training see its failures."""

    def __init__(self, config: RunConfig, data: RolloutData) -> None:
        self._config, self._data = config, data
        self.risk = risk_of(config, data.system)
        self.tests: list[dict[str, Any]] = []  # each one's iteration and counts
        self.certificate: dict[str, Any] | None = None  # of the last, if the run ended with it
        self.is_over = False  # as it was resumed
        self._best: dict[str, Any] = {}  # a test, and its policy's `weights`

    def restore(self, resumed: Checkpoint) -> None:
        stored = resumed.contents.get("tests", {})
        self.tests, self._best = stored.get("counts", []), stored.get("best", {})
        if resumed.task_changed(self._config):
            self._best = {}
        self.is_over = not resumed.goes_on(self._config)
        if self.is_over and not resumed.edits(self._config):  # which the test did not see
            self.certificate = stored.get("certificate")

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint["tests"] = {
            "risk": self.risk,
            "counts": self.tests,
            "best": self._best,
            "certificate": self.certificate,
        }

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        config, iteration = self._config, trainer.global_step
        if self._data.iterations.round_end(iteration) > iteration:
            return
        is_last = iteration == config.last_iteration
        result = self._test(trainer, _TELLING if is_last else 1)
        # Only more training can answer a violation. Any other reason to withhold stands.
        if result["violations"] and not (is_last or self._draws.faults):
            failing = numbered(self._candidate, self._plan, self._draws.singly, result["violating"])
            if not self._is_hopeless(result, failing):
                self._learn_from(result, failing, pl_module)
                return
        if is_worse := self._best and _is_worse(result, self._best):
            for policy in (pl_module.policy, saved_policy(trainer)):
                policy.load_state_dict(self._best["weights"])
        was_cut_short = result["episodes"] < result["planned"] and result["violations"] < _TELLING
        if is_worse or (was_cut_short and not self._draws.faults):
            result = self._test(trainer, _TELLING)
        self.certificate, self._best = result, {}
        stop(trainer)

    def candidate(self, policy: Any) -> Candidate:
        system, own = self._data.system, copy.deepcopy(policy).cpu().eval().requires_grad_(False)
        return Candidate(
            system, self._data.task, own, list(system.warnings), {}, self._data.threads
        )

    def _test(self, trainer: Trainer, enough: int) -> dict[str, Any]:
        config, self._candidate = self._config, self.candidate(saved_policy(trainer))
        is_alone = not (config.extra_iterations or self.tests)
        self._plan = planned_test(self.risk, config.seed, len(self.tests), is_alone)
        # A run that starts from another's weights must not meet the episodes that those learned.
        weights = fingerprint(self._candidate.policy)
        self._plan.stream += int(weights[:12], 16)
        self._draws = Draws.of(self._candidate)
        enough *= not self._draws.faults  # no count could pass, so one batch will do
        result = certify(
            Ranks(self._candidate), self._plan, self._draws, enough=enough, stated=bool(config.risk)
        )
        result = json.loads(json.dumps(result)) | {"test": len(self.tests) + 1, "policy": weights}
        counts = {key: result[key] for key in ("episodes", "violations", "risk_bound")}
        self.tests.append(counts | {"iteration": trainer.global_step})
        if result["violations"] and not (self._best and _rate(result) > _rate(self._best)):
            self._best = counts | {"weights": self._candidate.policy.state_dict()}
        for logger in trainer.loggers:
            logger.log_metrics(
                {"certificate/risk_bound": result["risk_bound"]}, trainer.global_step
            )
        return result

    def _is_hopeless(self, result: dict[str, Any], failing: Scenarios) -> bool:
        """Whether starts are unsafe already, or rounds bring no progress far from the risk."""
        unsafe = ~self._data.system.is_safe(failing.physics)
        if rate_interval(int(unsafe.sum()), result["episodes"])[0] > self.risk:
            return True
        rates = list(map(_rate, self.tests[-1 - _PATIENCE :]))
        is_far = rate_interval(result["violations"], result["episodes"])[0] > _FAR * self.risk
        return len(rates) > _PATIENCE and is_far and rates[-1] > rates[0] / 2

    def _learn_from(self, result: dict[str, Any], failing: Scenarios, algorithm: Any) -> None:
        NearMisses(self._data.system, self._data.kept).put_first(
            failing.cut(self._data.system.batch_steps)
        )
        violated = [it["violations"] > 0 for it in result["constraints"]]
        # One violation may come early by chance, which the earlier tests then show.
        pooled = {key: sum(it[key] for it in self.tests) for key in ("violations", "episodes")}
        shortfall = min(_rate(result), _rate(pooled)) / self.risk
        algorithm.take_failed_test(torch.tensor(violated, device=algorithm.device), shortfall)


def _rate(test: dict[str, Any]) -> float:
    return test["violations"] / test["episodes"]


def _is_worse(test: dict[str, Any], other: dict[str, Any]) -> bool:
    """Beyond what chance explains."""
    own, theirs = (rate_interval(it["violations"], it["episodes"]) for it in (test, other))
    return own[0] > theirs[1]
