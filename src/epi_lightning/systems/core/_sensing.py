"""How observations and states relate, found by probing a task's `observe`."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from epi_lightning._errors import EpiError
from epi_lightning._problem import Problem
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._system import System

_EXACT = 1e-3  # the error, in deviations, up to which an affine map counts as exact
_MOST_TERMS = 3
_FAR_PROBES = 2048  # in each round
_DECADES = (0, 1, 2, 4, 6)  # by which each round may exceed the spread of the starts


def observation_sizes(task: Problem) -> tuple[int, ...]:
    return task.observation_sizes or (task.observation_dim,) * task.agents


def observed_columns(task: Problem, agents: list[int]) -> list[int]:
    """Where the observations of `agents` lie in a flat [agents, obs_dim], without padding."""
    sizes, width = observation_sizes(task), task.observation_dim
    return [agent * width + index for agent in agents for index in range(sizes[agent])]


def _spread(states: np.ndarray) -> np.ndarray:
    spread = np.maximum(states.std(0), 0.1 * np.abs(states).mean(0))
    return np.where(spread > 0, spread, 0.1)


def _observed(system: System, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states in float32's digits, and their flat observations."""
    probes = torch.from_numpy(states).float().double()
    with np.errstate(all="ignore"):
        seen = system.observe(probes).flatten(1).double().numpy()
    return probes.numpy(), np.nan_to_num(seen, posinf=0.0, neginf=0.0)


def _probe(system: System, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Around `states`, with components that vary independently."""
    rng = np.random.default_rng(0)
    states = states[rng.integers(len(states), size=300 + 4 * states.shape[1])]
    return _observed(system, states + _spread(states) * rng.uniform(-1, 1, states.shape))


def _far_states(system: System, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Rounds of states at the times of all decisions, each further from the `starts`."""
    rng, clock = np.random.default_rng(0), system.config.clock
    intervals = draw_intervals(clock, 1 + _FAR_PROBES // clock.episode_steps, rng)
    times = (intervals.cumsum(1) - intervals).ravel()
    rows = rng.integers(len(starts), size=len(times))
    near = states = _states(system, starts)[rows]
    for decades in _DECADES:
        if system.time_column is not None:
            physics, later = starts[rows], 10 ** rng.uniform(0, decades * clock.endless, len(rows))
            physics[:, system.time_column] = times * later
            states = _states(system, physics)
        reach = _spread(near) * (states == near).all(0) * 10 ** rng.uniform(0, decades, near.shape)
        yield states + reach * rng.uniform(-1, 1, near.shape)


def _states(system: System, physics: np.ndarray) -> np.ndarray:
    return np.nan_to_num(system.state(physics), posinf=0.0, neginf=0.0)


def _affine_fit(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weights [inputs, outputs] and offsets of least squares, and which outputs are exact."""
    spreads = [np.where(np.ptp(it, axis=0) > 0, it.std(0), 1.0) for it in (inputs, outputs)]
    given, wanted = (
        (it - it.mean(0)) / s for it, s in zip((inputs, outputs), spreads, strict=True)
    )
    weights = np.linalg.lstsq(given, wanted, rcond=1e-5)[0]
    exact = np.abs(given @ weights - wanted).max(0) < _EXACT
    weights = np.where(np.abs(weights) > 1e-9, weights, 0.0) * spreads[1] / spreads[0][:, None]
    return weights, outputs.mean(0) - inputs.mean(0) @ weights, exact


def state_from_observation(
    system: System, states: np.ndarray, columns: list[int]
) -> tuple[np.ndarray, ...]:
    """state = observation[columns] @ weights + offsets, and the components for which that holds."""
    probes, seen = _probe(system, states)
    return _affine_fit(seen[:, columns], probes)


class _Sum(NamedTuple):
    factors: np.ndarray
    offset: float
    slack: float  # the rounding of the sum, where each state is within its `reach`
    reach: np.ndarray

    def gives(self, x: np.ndarray, y: np.ndarray) -> bool:
        slack = self.slack * (np.abs(x) * (self.factors != 0) / self.reach).max(1).clip(min=1)
        return bool((np.abs(x @ self.factors + self.offset - y) <= slack).all())


def observation_names(system: System, task: Problem) -> tuple[str, ...]:
    """Each entry of a flat [agents, obs_dim] as a short sum of states, or "" if it is not one.

    A sum is found near the starts. It must then hold at all times, and far from them.
    """
    if task.observation_names:
        return task.observation_names
    starts, names = system.start(2, np.random.default_rng(0)), tuple[str, ...]()
    with contextlib.suppress(EpiError):  # `observe` may refuse a state that no episode reaches
        x, seen = _probe(system, _states(system, starts))
        sums = [_sum(x, *pair) for pair in zip(_affine_fit(x, seen)[0].T, seen.T, strict=True)]
        for states in _far_states(system, starts):
            x, seen = _observed(system, states)
            sums = [
                it if it and it.gives(x, y) else None for it, y in zip(sums, seen.T, strict=True)
            ]
            names = tuple(_written(it, task.state_names) if it else "" for it in sums)
    return names


def _shortest(value: float, slack: float) -> float:
    roundings = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 15)))
    return next((it for it in roundings if abs(it - value) <= slack), value)


def _sum(x: np.ndarray, weights: np.ndarray, y: np.ndarray) -> _Sum | None:
    """In the fewest digits that give `y` to the precision that it was computed in."""
    reach = np.abs(x).max(0) + 1e-300
    size = reach @ np.abs(weights) + np.abs(y).max()
    for precision in [1e-12] + [1e-7] * bool((y.astype(np.float32) == y).all()):
        slack = precision * size
        factors = np.array(list(map(_shortest, weights, slack / 4 / reach)))
        found = _Sum(factors, _shortest((y - x @ factors).mean(), slack / 4), slack, reach)
        if np.count_nonzero(factors) <= _MOST_TERMS and found.gives(x, y):
            return found
    return None


def _written(found: _Sum, names: tuple[str, ...]) -> str:
    factors, offset = found.factors, found.offset
    terms = [(factors[index], f" * {names[index]}") for index in np.flatnonzero(factors)]
    terms = sorted(terms + [(offset, "")] * bool(offset or not terms), key=lambda it: it[0] < 0)
    words = [
        ("- " if factor < 0 else "+ ") + f"{abs(factor):.15g}{name}".removeprefix("1 * ")
        for factor, name in terms
    ]
    return " ".join(words).removeprefix("+ ")
