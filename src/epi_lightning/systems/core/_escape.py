"""A short search for controls that keep the constraints where a policy broke them."""

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._system import Record, System

_CANDIDATES, _ROUNDS, _ELITE = 64, 5, 6
_KNOTS = 6  # of a change to a sequence of actions
TRIED = _CANDIDATES * _ROUNDS  # from a start that no sequence saves


def _first_guesses(own: np.ndarray, broken_at: int, rng: np.random.Generator) -> np.ndarray:
    """The policy's actions [steps, ...] up to some time before the violation, then a held one."""
    held = rng.uniform(-1, 1, (_CANDIDATES, 1, *own.shape[1:]))
    held[::2] = np.sign(held[::2])
    switch = rng.integers(broken_at + 1, size=_CANDIDATES)
    switch[: _CANDIDATES // 2] = 0
    held[:3] = np.reshape([0.0, -1.0, 1.0], (3, 1, 1, 1))
    before = np.arange(len(own)) < switch[:, None]
    return np.where(before[..., None, None], own, held)


def _variations(elite: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    steps = elite.shape[1]
    changes = deviation * rng.standard_normal((_CANDIDATES, _KNOTS, *elite.shape[2:]))
    changes[0] = 0.0
    parents = elite[np.arange(_CANDIDATES) % len(elite)]
    return (parents + changes[:, np.arange(steps) * _KNOTS // steps]).clip(-1, 1)


def _play(system: System, scenarios: Scenarios, plans: np.ndarray) -> Record:
    actions = iter(torch.from_numpy(plans.swapaxes(0, 1)))

    def controller(observation: Tensor, dt: Tensor) -> Tensor:
        return next(actions)

    rng = np.random.default_rng(0)
    return record_episodes(system, controller, len(plans), rng, scenarios, limiting=True)


def can_be_kept(
    system: System, record: Record, episodes: np.ndarray, noise: np.ndarray | None = None
) -> np.ndarray:
    """For each of `episodes`, whether open-loop controls were found that neither violate nor fail.

    They must last from its start until well after its first violation. False proves nothing.
    """
    system, rng, steps = system.for_validation(), np.random.default_rng(0), len(record.dt)
    broken_at = record.violated[:, episodes].argmax(0)
    horizon = np.minimum(2 * broken_at + max(5, steps // 5), steps)
    if system.final_constraints:
        horizon[:] = steps
    intervals = np.where(record.alive, record.dt, record.dt[record.alive].mean())
    starts = Scenarios(record.physics[0], intervals.T, record.actuators, noise).cut(horizon.max())
    scenarios = starts[episodes]
    own = np.nan_to_num(record.action[: horizon.max(), episodes]).clip(-1, 1).swapaxes(0, 1)
    plans = np.stack([_first_guesses(*it, rng) for it in zip(own, broken_at, strict=True)])
    unit = np.nan_to_num(record.constraint[record.alive]).std(0)
    unit[~(unit > 0)] = 1.0

    kept = np.zeros(len(episodes), dtype=bool)
    for round_ in range(_ROUNDS):
        if not len(open_ := np.flatnonzero(~kept)):
            break
        rows = open_.repeat(_CANDIDATES)
        played = _play(system, scenarios[rows], np.concatenate(plans[open_]))
        counted = played.alive & (np.arange(len(played.dt))[:, None] < horizon[rows])
        depth = np.nan_to_num((played.constraint / unit).max(-1), nan=np.inf)
        depth[played.unstable | (played.terminated & ~played.succeeded)] = np.inf
        worst = np.where(counted, depth, -np.inf).max(0).reshape(len(open_), -1)
        kept[open_] = (worst <= 0).any(-1)
        for start, depths in zip(open_, worst, strict=True):
            elite = plans[start, depths.argsort()[:_ELITE]]
            plans[start] = _variations(elite, 0.6 * 0.7**round_, rng)
    return kept
