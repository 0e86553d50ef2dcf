"""Teaches a policy to act as a controller does, for `init_from`."""

import logging
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from torch import Tensor
from torch.nn import functional

from epi_lightning._errors import ConfigError
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.networks._soap import SOAP
from epi_lightning.systems.controllers._controller import UserController
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._metrics import PACING, TRAINING
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.kernel._simulate import record

log = logging.getLogger("epi_lightning")

_EPISODES, _FEW_EPISODES = 512, 64
_STEPS, _MINIBATCH, _RATE = 2000, 256, 1e-2
_RECALLED_AT = 0.55  # share of the run
_FAR, _CLEARLY = 0.3, 0.05  # savings: in deviations of l, and as a share of the cost
_NOISE = 0.2  # of an action, at the most


class _Disturbed:
    """The controller's episodes, with noise on its actions, so that it shows how it recovers."""

    stepwise = True

    def __init__(self, controller: UserController, pupil: Policy, rng: np.random.Generator) -> None:
        self._controller, self._pupil, self._rng = controller, pupil, rng

    def step(self, obs: Tensor, dt: Tensor, memory: tuple | None = None) -> tuple[Tensor, tuple]:
        pupil = self._pupil
        if memory is None:
            memory, self.lessons = (None, pupil.blank_memory(len(obs))), []
        wanted, theirs = self._controller.step(obs, dt, memory[0])
        noise = torch.from_numpy(self._rng.standard_normal(wanted.shape)).float()
        noise *= _NOISE * torch.linspace(0, 1, len(obs))[:, None, None] ** 2
        decided, seen = pupil.decide(obs, dt, memory[1]), obs
        if isinstance(pupil, RememberingPolicy):
            seen = pupil.recall(obs, dt, memory[1]).seen
        action = decided.allowed(wanted + noise, pupil)
        self.lessons.append((seen, dt, wanted.clamp(-1, 1)))
        return action, (theirs, pupil.with_action(decided.memory, action))


def imitate(pupil: Policy, controller: UserController, system: System, seed: int) -> None:
    if type(pupil) not in (Policy, SquashedPolicy, RememberingPolicy):
        raise ConfigError(f"a {type(pupil).__name__} cannot copy {controller.label}. Use epi.")
    rng = np.random.default_rng([TRAINING, seed])
    count = _EPISODES if controller.is_batched and system.plant() else _FEW_EPISODES
    teacher, scenarios = _Disturbed(controller, pupil, rng), draw_scenarios(system, count, rng)
    path = record(system, teacher, scenarios.cut(system.batch_steps), rng, patient=False)
    seen, dt, wanted = map(torch.stack, zip(*teacher.lessons[: len(path.dt)], strict=True))
    kept = torch.from_numpy(path.alive & ~path.unstable)
    kept &= torch.cat([seen, wanted], -1).isfinite().flatten(2).all(-1)
    if not kept.any():
        raise ConfigError(f"{controller.label} gave no finite controls, so there is none to copy")
    pupil.normaliser.start_from(seen[kept])
    features, wanted = pupil.features(seen[kept], dt[kept]), wanted[kept]
    optimiser = SOAP(pupil.network.parameters(), _RATE)
    for step, rows in enumerate(rng.integers(len(wanted), size=(_STEPS, _MINIBATCH))):
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        with torch.enable_grad():
            given = (pupil.act if type(pupil) is SquashedPolicy else pupil.mean)(features[rows])
            # An output that is past the bound at which it should be is right.
            miss = (given - wanted[rows]) * (given * wanted[rows].trunc() < 1.05)
            optimiser.zero_grad()
            functional.smooth_l1_loss(miss, torch.zeros_like(miss), beta=0.05).backward()
        optimiser.step()
    with torch.no_grad():
        miss = (pupil.act(features) - wanted).abs().sum() / (len(wanted) * pupil.used.sum())
    words = "The policy copies %s to within %.2g%% of the controls' range, on average."
    log.info(words, controller.label, 50 * miss)


class Recalling(Callback):
    """Bold steps mend a poor or unsafe controller, and lose a delicate manoeuvre. So half-way the
    copy is weighed as a scout's find would be, and EPI goes back to it if it was far better."""

    def __init__(self, system: System, copy: dict[str, Tensor]) -> None:
        self._system, self._copy = system, deepcopy(copy)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        checkpoint["copy"] = self._copy

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if not (self._copy and isinstance(pl_module, EPI) and pl_module.progress > _RECALLED_AT):
            return
        weights, self._copy, copy = self._copy, {}, deepcopy(pl_module.policy)
        copy.load_state_dict(weights)
        now, then = (self._episodes(it) for it in (pl_module.policy, copy))
        saved, unsafe = now.cost.mean() - then.cost.mean(), then.violated.any(0).mean()
        # A saving that was bought with violations counts only if it shows another manoeuvre.
        least = _FAR * np.median(now.cost_rate.std(0) * now.dt.sum(0))
        if unsafe <= now.violated.any(0).mean():
            least = min(least, _CLEARLY * np.abs(now.cost).mean())
        if saved > least and not (pl_module.scouted or then.unstable.any()):
            pl_module.warm_start(weights)

    @torch.no_grad()
    def _episodes(self, policy: Policy) -> Record:
        """The same on every rank."""
        system, rng = self._system.for_validation(), np.random.default_rng([PACING])
        scenarios = draw_scenarios(system, _FEW_EPISODES, rng).cut(system.batch_steps)
        return record(system, policy, scenarios, rng)
