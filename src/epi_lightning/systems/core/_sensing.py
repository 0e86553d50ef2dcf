"""How observations and states relate, found by probing a task's `observe`."""

import numpy as np
import torch

from epi_lightning._errors import EpiError
from epi_lightning._problem import Problem
from epi_lightning.systems.core._system import System

_EXACT = 1e-3  # the error, in deviations, up to which an affine map counts as exact
_MOST_TERMS = 3


def observation_sizes(task: Problem) -> tuple[int, ...]:
    return task.observation_sizes or (task.observation_dim,) * task.agents


def observed_columns(task: Problem, agents: list[int]) -> list[int]:
    """Where the observations of `agents` lie in a flat [agents, obs_dim], without padding."""
    sizes, width = observation_sizes(task), task.observation_dim
    return [agent * width + index for agent in agents for index in range(sizes[agent])]


def _probe(system: System, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States around `states` whose components vary independently, and their flat observations."""
    rng = np.random.default_rng(0)
    states = states[rng.integers(len(states), size=300 + 4 * states.shape[1])]
    spread = np.maximum(states.std(0), 0.1 * np.abs(states).mean(0))
    moved = states + np.where(spread > 0, spread, 0.1) * rng.uniform(-1, 1, states.shape)
    probes = torch.from_numpy(moved).float().double()
    seen = system.observe(probes).flatten(1).double().numpy()
    return probes.double().numpy(), np.nan_to_num(seen, posinf=0.0, neginf=0.0)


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


def observation_names(system: System, task: Problem) -> tuple[str, ...]:
    """Each entry of a flat [agents, obs_dim] in terms of the states; "" if it is no short sum."""
    if task.observation_names:
        return task.observation_names
    names, starts = task.state_names, system.start(2, np.random.default_rng(0))
    try:
        probes, seen = _probe(system, np.nan_to_num(system.state(starts), posinf=0.0, neginf=0.0))
    except EpiError:  # the user's `observe` refuses a state that no episode need reach
        return ()
    weights = _affine_fit(probes, seen)[0]
    return tuple(_formula(names, probes, *pair) for pair in zip(weights.T, seen.T, strict=True))


def _shortest(value: float, slack: float) -> float:
    roundings = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 15)))
    return next((it for it in roundings if abs(it - value) <= slack), value)


def _formula(names: tuple[str, ...], x: np.ndarray, weights: np.ndarray, y: np.ndarray) -> str:
    """In the fewest digits that give `y` to the precision that it was computed in."""
    reach = np.abs(x).max(0) + 1e-300
    size = reach @ np.abs(weights) + np.abs(y).max()
    for precision in [1e-12] + [1e-7] * bool((y.astype(np.float32) == y).all()):
        slack = precision * size
        factors = np.array(list(map(_shortest, weights, slack / 4 / reach)))
        offset = _shortest((y - x @ factors).mean(), slack / 4)
        terms = [(factors[index], f" * {names[index]}") for index in np.flatnonzero(factors)]
        if len(terms) <= _MOST_TERMS and np.abs(x @ factors + offset - y).max() <= slack:
            return _written(terms, offset)
    return ""


def _written(terms: list[tuple[float, str]], offset: float) -> str:
    terms = sorted(terms + [(offset, "")] * bool(offset or not terms), key=lambda it: it[0] < 0)
    words = [
        ("- " if factor < 0 else "+ ") + f"{abs(factor):.15g}{name}".removeprefix("1 * ")
        for factor, name in terms
    ]
    return " ".join(words).removeprefix("+ ")
