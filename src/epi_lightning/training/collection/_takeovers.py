"""The episodes that a guard learns from: those of its controller, and branches off them.

A branch replays an episode's actions up to some decision, tries one action there, and leaves the
rest to the fallback. So it meets the very same state, and costs the controller no call.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from epi_lightning._problem import Scenarios
from epi_lightning.algorithms.epi._guarding import Branches, Guarding
from epi_lightning.networks._guard import Guard
from epi_lightning.systems.controllers._controller import Straying
from epi_lightning.systems.core._draws import block_size, completed
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.kernel._simulate import record, score
from epi_lightning.training.collection._collector import Starts
from epi_lightning.training.collection._episode_choice import EpisodeChoice
from epi_lightning.training.collection._near_misses import NearMisses
from epi_lightning.training.collection._rollouts import Rollouts

_EVERY = 4  # iterations between branchings
_KEPT_FOR, _MOST_KEPT = 0.32, 16  # of the run, and branchings. Older ones had another fallback.
_BRANCHES, _EPISODES = 2048, 512
_SLOW_PLANT, _SLOW_CONTROLLER = 4, 16  # times fewer of them
_SCREENED, _SCREENS_FROM = 2048, 0.55  # further episodes, from this share of the run
_ARCHIVED = 0.25  # of the episodes are near misses, and as many stray or go unguarded
_TAKEOVERS = 0.4  # of the fallback's batch. Under half, so that the median episode is fresh.
_FIRST_EPISODES = 64
_NEAR = 0.3  # deviations of c
_BULGE = 4.0
# An action is tried for so many times its interval. To aim at the interval's very end would make
# a control ring wherever it moves c only through a rate: the zero of a sampled double integrator.
_OVERHOLD = 1.25


class _Watched:
    """A guard in its loop, which notes each decision. The `unguarded` rows ignore it."""

    stepwise = True

    def __init__(self, guard: Guard, controller: Any, unguarded: Tensor) -> None:
        self._guard, self._controller, self._unguarded = guard, controller, unguarded

    def step(self, obs: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        guard, fallback = self._guard, self._guard.fallback
        if memory is None:
            memory, self.proposals, self.values = (fallback.blank_memory(len(obs)), None), [], []
        proposal, theirs = self._controller.step(obs, dt, memory[1])
        decided = fallback.decide(obs, dt, memory[0])
        filtered = guard.filter(decided, memory[0], proposal)
        action = decided.allowed(proposal, fallback).where(self._unguarded, filtered.action)
        self.proposals.append(proposal)
        self.values.append(filtered.constraint_value)
        own = fallback.with_action(decided.memory, action)
        return action, (own, self._controller.track(action, theirs))


class _Branching:
    """Each row replays its `actions` until its `turn`, and there goes a `share` towards `tried`.

    That decision is `told` only this share of its interval.
    """

    stepwise = True

    def __init__(
        self, guard: Guard, actions: Tensor, turn: Tensor, tried: Tensor, share: Tensor, told: float
    ) -> None:
        self._fallback, self._actions, self._turn = guard.fallback, actions, turn
        self._tried, self._share, self._told = tried, share, told
        self.features = torch.zeros(len(turn), guard.network.weights()[0][0].shape[1])
        self.move, self.memory = torch.zeros_like(tried), guard.fallback.blank_memory(len(turn))

    def step(self, obs: Tensor, dt: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        fallback = self._fallback
        step, own = memory or (0, fallback.blank_memory(len(obs)))
        decided = fallback.decide(obs, dt.where(self._turn != step, self._told * dt), own)
        if step >= len(self._actions):
            return decided.action, (step + 1, decided.memory)
        now, before = self._turn == step, (step < self._turn)[:, None, None]
        tried = decided.action.lerp(self._tried, self._share).where(~before, self._actions[step])
        action = decided.allowed(tried, fallback).where(now[:, None, None] | before, decided.action)
        own = fallback.with_action(decided.memory, action)
        self.features[now], self.memory[now] = decided.features[now].flatten(1), own[now]
        self.move[now] = (action - decided.action)[now]
        return action, (step + 1, own)


def worst_to_come(system: System, path: Record, turn: np.ndarray) -> np.ndarray:
    """[n, constraints], from each episode's `turn` on.

    What c is already says nothing of an action, and would hide its slope. So the turn's own
    interval counts by its end, and by its peak only as far as that bulges above both ends. Under
    a delay, such a peak is the doing of an earlier action.
    """
    rows, steps = np.arange(len(turn)), np.arange(len(path.dt))[:, None]
    lost = path.unstable[..., None] | np.isnan(path.constraint)
    peaks = np.where(lost, np.inf, path.constraint)
    later = np.where((path.alive & (steps > turn))[..., None], peaks, -np.inf).max(0)
    peak, end = peaks[turn, rows], path.constraint_at_end[turn, rows]
    start = system.measure_constraint(path.physics[turn, rows])
    with np.errstate(invalid="ignore"):
        bulge = (peak - np.maximum(start, end)).clip(min=0) * (not system.config.delay_range[1])
        return np.maximum(later, np.fmin(peak, end + _BULGE * bulge))


class Takeovers(EpisodeChoice):
    """Part of the fallback's batch starts where it would have to take over."""

    def __init__(self, guarding: Guarding, like: EpisodeChoice) -> None:
        vars(self).update(vars(like))
        self._guarding, self._near = guarding, NearMisses(self._system, self._kept)

    def choose(self, count: int, iteration: int, rng: np.random.Generator) -> Starts:
        kept, system = self._kept, self._system
        starts = super().choose(count, iteration, rng)
        if not iteration:
            self._measure_unit(rng)
        elif not (iteration % _EVERY and "branch_move" in kept):
            self._branch(rng)
        if "branch_move" in kept:
            self._guarding.branches = Branches(*(kept[f"branch_{it}"] for it in Branches._fields))
        # An environment cannot start in mid-episode, and a final constraint needs its whole clock.
        if len(physics := kept.get("takeover_physics", ())) and not (
            system.seeded_starts or system.final_constraints
        ):
            rows = rng.permutation(len(physics))[: int(_TAKEOVERS * count)]
            starts.scenarios.physics[: len(rows)] = kept["takeover_physics"][rows].numpy()
            starts.memory[: len(rows)] = kept["takeover_memory"][rows]
            mid_episode = starts.mid_episode | (np.arange(count) < len(rows))
            return starts._replace(mid_episode=mid_episode)
        return starts

    def _whole(self, count: int, rng: np.random.Generator) -> Scenarios:
        system = self._system
        return completed(system, draw_scenarios(system, count, rng).cut(system.batch_steps), rng)

    def _measure_unit(self, rng: np.random.Generator) -> None:
        guard = copy.deepcopy(self._guarding.policy).cpu()
        alone = _Watched(guard, guard.controller, torch.tensor(True))
        path = record(self._system, alone, self._whole(_FIRST_EPISODES, rng), rng, patient=False)
        self._guarding.take_unit(torch.from_numpy(np.nan_to_num(path.constraint)))

    @torch.no_grad()
    def _branch(self, rng: np.random.Generator) -> None:
        guard, system = copy.deepcopy(self._guarding.policy).cpu().eval(), self._system
        fewer = 1 if system.plant() else _SLOW_PLANT
        branches = _BRANCHES * min(1, 2 * block_size(system) / _BRANCHES) // fewer
        count = _EPISODES // (fewer if guard.controller.is_batched else _SLOW_CONTROLLER)
        scenarios = self._whole(count, rng)
        if fewer == 1 and guard.controller.is_batched and self._guarding.progress > _SCREENS_FROM:
            self._screen_guard(guard, self._whole(_SCREENED, rng), rng)
        else:
            self._screen_guard(guard, scenarios, rng)
        part = int(_ARCHIVED * count)
        near = self._near.chosen(part, rng) if len(self._near) else scenarios[:0]
        scenarios = completed(system, Scenarios.join(near, scenarios[len(near) :]), rng)
        if scenarios.actuators is not None:  # the value must allow for the worst, so half are ends
            scenarios.actuators[len(near) :: 2] = scenarios.actuators[len(near) :: 2].round()
        rows = torch.arange(count).flip(0)[:, None, None]
        reach = torch.from_numpy(rng.random((count, 1, 1)) ** 2).float() * (rows < part)
        straying = Straying(guard.controller, reach, int(rng.integers(2**63)))
        watched = _Watched(guard, straying, (rows >= part) & (rows < 1.5 * part))
        path = record(system, watched, scenarios, rng, patient=False)
        self._try_actions(guard, scenarios, path, watched, int(branches), rng)

    def _screen_guard(self, guard: Guard, fresh: Scenarios, rng: np.random.Generator) -> None:
        system, unit, margin = self._system, guard.unit.numpy(), guard.margin.numpy()
        worst = score(system, guard, fresh, rng, self._threads, patient=False).worst
        worst = self._near.mendable(fresh, worst) / unit + margin
        # No margin can help where the fallback itself starts within it.
        seen, dt = system.sense(fresh.physics)[1], torch.from_numpy(fresh.intervals[:, 0]).float()
        dt = dt if system.config.clock.announced else torch.full_like(dt, guard.mean_dt)
        decided = guard.fallback.decide(seen, dt, guard.fallback.blank_memory(len(fresh)))
        late = guard.faces(decided.features)[0].amax(-1).numpy() + margin
        overshoot = np.nan_to_num(worst - late.clip(min=0)).clip(-1e3, 1e3)
        self._guarding.take_overshoots(torch.from_numpy(overshoot).float(), self._risk())
        # Earlier ones give way to these, a few at a time.
        earlier = self._near.scenarios if len(self._near) else fresh[:0]
        nearest = fresh[np.argsort(-worst.max(1))[: max(2, len(fresh) // 64)]]
        both = Scenarios.join(nearest, earlier)
        self._near.keep(both, -np.arange(len(both)))

    def _try_actions(
        self,
        guard: Guard,
        scenarios: Scenarios,
        path: Record,
        watched: _Watched,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        system, kept, steps = self._system, self._kept, len(path.dt)
        weights = _telling(guard, path, torch.stack(watched.values[:steps]).numpy())
        turn, rows = np.divmod(rng.choice(weights.size, count, p=weights.ravel()), len(scenarios))
        actions = torch.from_numpy(path.action[:, rows])
        shape, each = actions.shape[1:], np.arange(count)
        options = [actions[turn, each], torch.stack(watched.proposals)[turn, rows].nan_to_num()]
        options.append(torch.from_numpy(rng.uniform(-1.2, 1.2, shape)).float())
        tried = torch.stack(options)[rng.choice(3, count, p=(0.4, 0.3, 0.3)), each].clamp(-1, 1)
        tried += torch.from_numpy(rng.normal(0, 0.2, shape) * rng.random((count, 1, 1)) ** 2)
        share = torch.from_numpy(rng.uniform(0, 3, (count, 1, 1)).clip(max=1)).float()
        overhold = 1.0 if system.tick else _OVERHOLD
        told = 1 / overhold if system.config.clock.announced else 1.0
        branching = _Branching(guard, actions, torch.from_numpy(turn), tried, share, told)
        begun = _lengthened(system, scenarios[rows], self._whole(count, rng))
        longest = begun.intervals[::2].max(1)
        begun.intervals[each, turn] *= overhold
        if not system.config.clock.announced:  # likewise, half hold their action for long
            begun.intervals[each[::2], turn[::2]] = longest
        branches = record(system, branching, begun, rng, patient=False)
        reached = turn < branches.alive.sum(0)
        turn = np.minimum(turn, len(branches.dt) - 1)
        worst = worst_to_come(system, branches, turn)
        reached &= branching.features.isfinite().all(1).numpy()
        found = branching.features, branching.move.flatten(1), torch.from_numpy(worst).float()
        lasts = min(_MOST_KEPT, max(1, round(_KEPT_FOR / (_EVERY * self._guarding.stride))))
        for name, new in zip(Branches._fields, found, strict=True):
            earlier = kept.get(key := f"branch_{name}", new[:0])
            kept[key] = torch.cat([earlier, new[reached]])[-lasts * count :]
        # From these the fallback must do better, but not from those that are long lost.
        within = worst / guard.unit.numpy()
        hard = reached & (within.max(1) < _NEAR) & ~branches.violated[turn, each]
        hard &= turn + 1 < branches.alive.sum(0)
        chosen = np.flatnonzero(hard)[: _EPISODES // 2]
        kept["takeover_physics"] = torch.from_numpy(branches.physics[turn + 1, each][chosen])
        kept["takeover_memory"] = branching.memory[chosen]


def _telling(guard: Guard, path: Record, values: np.ndarray) -> np.ndarray:
    """The chance of a branch at each decision [steps, n]: anywhere before a violation, where the
    guard is near to stepping in, and shortly before the episode came near a limit."""
    unit, margin = guard.unit.numpy(), guard.margin.numpy()
    sound = path.alive & (path.violated.cumsum(0) == path.violated)
    pressing = (values / unit + 1.5 * margin).max(-1) > -_NEAR
    depth = np.nan_to_num((path.constraint / unit / margin).max(-1)).clip(-4, 0)
    ahead = 2 * (len(depth) // 12) + 1
    nearing = np.exp(3 * maximum_filter1d(depth, ahead, 0, mode="nearest", origin=-(ahead // 2)))
    parts = [it / max(it.sum(), 1e-300) for it in (sound, sound & pressing, sound * nearing)]
    return (total := parts[0] + 2 * parts[1] + parts[2]) / total.sum()


def _lengthened(system: System, scenarios: Scenarios, more: Scenarios) -> Scenarios:
    """By half, so that a late branch too shows what is to come."""
    if system.finite_horizon:
        return scenarios
    more = more.cut(more.intervals.shape[1] // 2)
    noise = None if more.noise is None else np.hstack([scenarios.noise, more.noise])  # type: ignore[list-item]
    intervals = np.hstack([scenarios.intervals, more.intervals])
    return replace(scenarios, intervals=intervals, noise=noise)


class GuardRollouts(Rollouts):
    def __init__(self, config: Any, system: System, algorithm: Guarding, *rest: Any) -> None:
        super().__init__(config, system, algorithm.learner, *rest)
        self._choice = Takeovers(algorithm, self._choice)
