"""What a supervisor needs in order to take over from an exported policy."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from epi_lightning._errors import EpiError
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.certificate._candidate import MONITOR
from epi_lightning.exporting._departure import Cases, Departure
from epi_lightning.exporting._readings import Readings, can_read_between, record_readings
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._policy import interval_feature
from epi_lightning.networks._ranges import Ranges
from epi_lightning.systems.core._episodes import for_one_episode
from epi_lightning.systems.core._sensing import observed_columns, state_from_observation
from epi_lightning.systems.core._system import Record, System

CHECKS = 3  # between two decisions, for which the departure's levels allow
_EPISODES = 500  # without exploration noise, and as many with
_EXPLORATION = 0.03
_FALSE_ALARMS = 0.01  # the share of ordinary episodes that may pass a warning level
_PADDING = 1.1  # times the half-width of what was visited
_LEAST_WIDTH = 0.05  # deviations, along a direction in which nothing varied


def at_decisions(system: System, record: Record) -> tuple[Tensor, Tensor, Tensor]:
    """The state, flat observation and given `dt` of every decision that was taken."""
    state, observation = system.sense(record.physics[:-1][record.alive])
    dt, clock = record.dt, system.config.clock
    if not clock.announced:
        dt = np.vstack([np.full_like(dt[0], clock.mean_interval), dt[:-1]])
    return state, observation.flatten(1), torch.from_numpy(dt[record.alive]).float()


class Region(nn.Module):
    """A box around samples along their own axes, cut by another along their principal axes."""

    mean: Tensor
    directions: Tensor
    centres: Tensor

    def __init__(self, samples: Tensor, units: Tensor) -> None:
        super().__init__()
        mean = samples.double().mean(0).float()
        scaled = (samples - mean).double() / units
        axes = torch.cat([torch.eye(len(mean)), torch.linalg.eigh(scaled.T @ scaled)[1]], 1)
        low, high = (scaled @ axes).aminmax(dim=0)
        reach = (_PADDING * (high - low) / 2).clamp(min=_LEAST_WIDTH)
        self.register_buffer("mean", mean)
        self.register_buffer("directions", (axes / units[:, None] / reach).float())
        self.register_buffer("centres", ((low + high) / 2 / reach).float())

    def forward(self, values: Tensor) -> Tensor:
        """Whether each row is outside. A NaN is."""
        inside = ((values - self.mean) @ self.directions - self.centres).abs() <= 1
        return ~inside.all(-1)


class ConstraintValue(nn.Module):
    """EPI's constraint critics. They take the state: what is not observed of it must be given."""

    weights: Tensor
    offsets: Tensor

    def __init__(self, critics: Critics, weights: np.ndarray, offsets: np.ndarray) -> None:
        super().__init__()
        self.critics = copy.deepcopy(critics)
        network, values = self.critics.network, self.critics.values
        for tensor in (*network.parameters(), *values.buffers()):
            tensor.data = tensor.data[1:].clone()  # head 0 is the return
        network.members -= 1
        self.register_buffer("weights", torch.from_numpy(weights).float())
        self.register_buffer("offsets", torch.from_numpy(offsets).float())

    def forward(self, known: Tensor) -> Tensor:
        return self.critics(known @ self.weights + self.offsets)


class Monitor(nn.Module):
    """Built from fresh episodes of the task as it was trained, for the view of `agents`."""

    def __init__(self, system: System, algorithm: Algorithm, agents: list[int]) -> None:
        super().__init__()
        self.mean_dt, columns = algorithm.task.mean_dt, observed_columns(algorithm.task, agents)
        runs = _episodes(system, algorithm.policy)
        records = [record for record, _ in runs]
        state, observation, dt = _visited(system, records)
        self.ranges = Ranges.of(observation.unflatten(1, (algorithm.task.agents, -1)), dt)
        samples = self._features(observation[:, columns], dt)
        spread, size = samples.double().std(0), samples.double().abs().mean(0)
        units = torch.where(spread > 1e-6 * size, spread, torch.where(size > 0, size, 1.0))
        units[-1] = 1.0
        self.region = Region(samples, units)
        ordinary, varied = (Cases.of(system, agents, *run) for run in runs)
        self.departure = Departure(varied, ordinary, _FALSE_ALARMS)
        self.reads_between = can_read_between(system)
        self.unobserved: list[int] = []
        self.warning_levels: list[float] = []
        self.value: ConstraintValue | None = None
        if isinstance(algorithm, EPI):
            counted = (
                system.altered(observe=system.known_terms().observe) if system.origin else system
            )
            weights, offsets, exact = state_from_observation(counted, state.numpy(), columns)
            self.unobserved = np.flatnonzero(~exact).tolist()
            weights = np.vstack([weights * exact, np.eye(len(exact))[~exact]])
            self.value = ConstraintValue(algorithm.critics, weights, offsets * exact)
            # From what is measured, so that the levels allow for the sensors' errors.
            state, observation, _ = at_decisions(system, records[0])
            known = torch.cat([observation[:, columns], state[:, self.unobserved]], -1)
            self.warning_levels = _warning_levels(self.value(known), records[0])

    def _features(self, observation: Tensor, dt: Tensor) -> Tensor:
        return torch.cat([observation, interval_feature(dt, self.mean_dt)[:, None]], -1)

    def forward(
        self, observation: Tensor, dt: Tensor, unobserved: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Constraint values [batch, k], if there is a critic, then `outside` [batch]."""
        outside = self.region(self._features(observation, dt))
        if self.value is None:
            return (outside,)
        known = observation if unobserved is None else torch.cat([observation, unobserved], -1)
        value = self.value(known)
        return value, outside | ~torch.cat([known, value], -1).isfinite().all(-1)


def _episodes(system: System, policy: nn.Module) -> list[tuple[Record, Readings]]:
    rng, act = np.random.default_rng([MONITOR]), for_one_episode(policy)

    def exploring(observation: Tensor, dt: Tensor) -> Tensor:
        action = act(observation, dt)
        return action + _EXPLORATION * torch.from_numpy(rng.standard_normal(action.shape))

    plans = (policy, CHECKS), (exploring, 1)
    return [record_readings(system, it, _EPISODES, rng, checks) for it, checks in plans]


def _warning_levels(at_each: Tensor, record: Record) -> list[float]:
    """Those that few safe episodes pass. They allow for the critics' errors, of either sign."""
    values = np.full(record.constraint.shape, -np.inf)
    values[record.alive] = at_each.nan_to_num(0.0).numpy()
    safe, share = ~record.violated.any(0), 1 - _FALSE_ALARMS / at_each.shape[-1]
    if np.mean(safe) < 0.5:  # nothing is ordinary, so any predicted violation warns
        return np.minimum(np.quantile(values.max(0), share, axis=0), 0.0).tolist()
    return np.quantile(values.max(0)[safe], share, axis=0).tolist()


def _visited(system: System, records: list[Record]) -> list[Tensor]:
    parts = zip(*(at_decisions(system, record) for record in records), strict=True)
    state, observation, dt = map(torch.cat, parts)
    finite = state.isfinite().all(-1) & observation.isfinite().all(-1)
    if finite.sum() < 2:
        raise EpiError("cannot build a monitor: the task's observations are not finite")
    return [state[finite], observation[finite], dt[finite]]
