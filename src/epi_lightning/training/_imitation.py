"""Teaches a policy to act as a controller does, for `init_from`."""

import logging

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from epi_lightning._errors import ConfigError
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.networks._soap import SOAP
from epi_lightning.systems.controllers._controller import UserController
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._metrics import TRAINING
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._simulate import record

log = logging.getLogger("epi_lightning")

_EPISODES, _FEW_EPISODES = 512, 64
_STEPS, _MINIBATCH, _RATE = 2000, 256, 1e-2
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
