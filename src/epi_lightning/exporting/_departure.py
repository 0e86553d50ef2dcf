"""How far a measurement departs from what the last decision should have led to.

A small network is fitted to simulated episodes, so any system and any view will do. It gives each
observation's change, a band around that for what is hidden but bounded, such as a gain or a delay,
and the spread of the Gaussian tails beyond the band, for noise.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._errors import EpiError
from epi_lightning._problem import Problem
from epi_lightning.exporting._readings import Readings
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._soap import SOAP
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observed_columns
from epi_lightning.systems.core._system import Record, System

LEAST_SPREAD = 1e-3  # in units of an observation's usual change
_MINIBATCH, _RATE = 256, 0.01
_FEWEST_STEPS, _MOST_STEPS, _CASES_A_STEP = 1000, 4000, 10
_LEAST_UNIT = 1e-4  # of an observation's size, which float32 would otherwise blur
_LEAST_LEVEL = 3.0  # spreads


class Cases(NamedTuple):
    """The arguments of `Departure`, [steps, episodes, readings, ...]."""

    last_observation: Tensor
    earlier_control: Tensor
    last_control: Tensor
    elapsed: Tensor
    observation: Tensor

    @classmethod
    def of(cls, system: System, agents: list[int], record: Record, readings: Readings) -> "Cases":
        """In the view of `agents`. Past an episode's end, `elapsed` is NaN."""
        task = problem_of(system)
        columns = observed_columns(task, agents)
        later = readings.observation[..., columns]
        first = system.sense(record.physics[0])[1].flatten(1)[:, columns]
        last = torch.cat([first[None], later[:-1, :, -1]])
        control = _controls(task, agents, record.action)
        known = last, torch.cat([control[:1], control[:-1]]), control
        real = torch.from_numpy(record.alive & ~record.unstable)[..., None]
        last, earlier, control = (it[:, :, None].expand(*later.shape[:3], -1) for it in known)
        return cls(last, earlier, control, readings.elapsed.where(real, torch.nan), later)

    @property
    def finite(self) -> Tensor:
        parts = (it.reshape(*self.elapsed.shape, -1).isfinite().all(-1) for it in self)
        return torch.stack(list(parts)).all(0)


def _controls(task: Problem, agents: list[int], action: np.ndarray) -> Tensor:
    """Those of `agents`, flat and in their own units."""
    sizes = np.array(task.action_sizes)
    share = (action[..., np.arange(task.action_dim) < sizes[:, None]].clip(-1, 1) + 1) / 2
    low, high = np.array([task.control_low, task.control_high])
    theirs = np.isin(np.arange(task.agents).repeat(sizes), agents)
    return torch.from_numpy((low + share * (high - low))[..., theirs]).float()


def _features(last: Tensor, earlier: Tensor, control: Tensor, elapsed: Tensor) -> Tensor:
    return torch.cat([last, control, control - earlier, elapsed[..., None]], -1)


class Departure(nn.Module):
    """Fitted to `varied`. About `false_alarms` of the episodes of `ordinary` pass its levels."""

    unit: Tensor
    levels: Tensor

    def __init__(self, varied: Cases, ordinary: Cases, false_alarms: float) -> None:
        super().__init__()
        finite = varied.finite
        if finite.sum() < 2:
            raise EpiError("cannot build a monitor: the task's observations are not finite")
        last, earlier, control, elapsed, observation = (it[finite] for it in varied)
        features, change = _features(last, earlier, control, elapsed), observation - last
        self.size, self.controls = change.shape[-1], control.shape[-1]
        self.inputs = Normaliser(features.shape[-1])
        self.inputs.start_from(features)
        unit = change.double().square().mean(0).sqrt().maximum(_LEAST_UNIT * last.abs().mean(0))
        self.register_buffer("unit", unit.where(unit > 0, 1.0).float())
        self.register_buffer("levels", torch.ones(self.size))
        width = min(max(32, 2 * self.size), 128)
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            self.network = StackedMLP(1, features.shape[-1], (width, width), 3 * self.size)
            self._fit(self.inputs(features), change / self.unit)
        self.requires_grad_(False)
        self._calibrate(ordinary, false_alarms)

    def _miss(self, inputs: Tensor, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With its band and its spread."""
        output = self.network.shared(inputs)[..., 0, :]
        widths = functional.softplus(output[..., self.size :])
        band, spread = widths[..., : self.size], widths[..., self.size :] + LEAST_SPREAD
        return change - output[..., : self.size], band, spread

    def _fit(self, inputs: Tensor, change: Tensor) -> None:
        steps = min(max(len(inputs) // _CASES_A_STEP, _FEWEST_STEPS), _MOST_STEPS)
        # Most of an episode is spent at rest, and faults show on the way there.
        rarity = (inputs.square().mean(-1) + 0.1).clamp(max=10).double().cumsum(0)
        drawn = torch.searchsorted(rarity, rarity[-1] * torch.rand(steps, _MINIBATCH).double())
        optimiser = SOAP(self.network.parameters(), _RATE)
        for step, rows in enumerate(drawn):
            optimiser.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / steps)) ** 2
            miss, band, spread = self._miss(inputs[rows], change[rows])
            area = 2 * band + math.sqrt(2 * math.pi) * spread
            optimiser.zero_grad()
            (((miss.abs() - band).relu() / spread).square() / 2 + area.log()).mean().backward()
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
            optimiser.step()

    def _calibrate(self, ordinary: Cases, false_alarms: float) -> None:
        """Each entry has its own level, so that one which jumps does not deafen the others."""
        peaks = torch.zeros(ordinary.elapsed.shape[1], self.size)
        for *known, observation, finite in zip(*ordinary, ordinary.finite, strict=True):
            change = (observation - known[0]) / self.unit
            miss, band, spread = self._miss(self.inputs(_features(*known)), change)
            beyond = (miss.abs() - band) / spread
            peaks = peaks.maximum(beyond.where(finite[..., None], 0.0).amax(1))
        usual = peaks.quantile(0.9, 0).clamp(min=_LEAST_LEVEL)
        factor = (peaks / usual).amax(-1).quantile(1 - false_alarms)
        self.levels = (factor * usual).clamp(min=_LEAST_LEVEL)

    def forward(
        self,
        last_observation: Tensor,
        earlier_control: Tensor,
        last_control: Tensor,
        elapsed: Tensor,
        observation: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Each entry's miss, of which ±1 is ordinary, and whether one is more or not finite."""
        features = _features(last_observation, earlier_control, last_control, elapsed)
        change = (observation - last_observation) / self.unit
        miss, band, spread = self._miss(self.inputs(features), change)
        departure = miss / (band + self.levels * spread)
        sound = features.isfinite().all(-1) & (elapsed >= 0)
        return departure, ~((departure.abs() <= 1).all(-1) & sound)
