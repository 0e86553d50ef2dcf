"""Episodes that came nearest to a violation, run again beside fresh ones."""

import math

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._problem import Problem, Scenarios
from epi_lightning.systems.core._actuators import Actuators
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._episodes import Controller, draw_scenarios, record_episodes
from epi_lightning.systems.core._system import System

# Of the hard episodes. The rest are the offspring of the replayed.
_REPLAYED, _RARE_CLOCKS = 1 / 6, 1 / 3
_RARITY = 100  # clocks drawn for each rare one
_EXTREME = 0.4  # share of a rare clock's intervals at an end of their range, if none is announced
_MOST_REPLAYS = 12  # so that episodes which no policy can save do not keep their places
_LEAD = 0.12  # of an episode: how long before its near miss a stochastic one is taken up
_LONG = 2.0  # mean intervals, which no uniform clock exceeds


class HardEpisodes:
    """A batch begins with the replayed, their offspring, and clocks with a rarely long interval.

    An offspring has its parent's start and a fresh clock, or the reverse, so the task could have
    drawn each of them. Where chance acts, a replay would not meet the same luck, so it starts
    shortly before the near miss. All that is remembered is in `kept`, which checkpoints store.
    """

    def __init__(
        self, share: float, system: System, task: Problem, kept: dict[str, Tensor]
    ) -> None:
        self._share, self._system, self._kept = share, system, kept
        self._clock = clock = system.config.clock
        settable = task.kind != "environment"  # whose starts are only seeds
        # Chance acts within an episode, and a state from its middle may begin another.
        self._stochastic = task.disturbed and settable and not task.finite_horizon
        longest = draw_intervals(clock, _RARITY, np.random.default_rng(0)).max()
        self._has_long_intervals = clock.kind == "irregular" and longest > _LONG * task.mean_dt
        # Rare episodes then differ more than training's few thousand can show.
        self.has_a_long_tail = self._stochastic or (self._has_long_intervals and settable)
        self._jitters = clock.kind == "uniform" and not task.announced
        self._found: tuple[Scenarios, np.ndarray] | None = None  # as `_taken_up` gives them
        self._actuators: dict[str, np.ndarray] = {}  # what the batch's first episodes drew

    def search(self, policy: Controller, count: int, wanted: int, rng: np.random.Generator) -> None:
        """Run `count` fresh episodes. The `wanted` hardest take offspring's places, once."""
        drawn = draw_scenarios(self._system, count, rng)
        drawn = Scenarios(drawn.physics, drawn.intervals[:, : self._system.batch_steps])
        record = record_episodes(self._system, policy, count, rng, drawn)
        starts_safe = self._system.measure_constraint(drawn.physics).max(-1) <= 0
        rows, steps = _nearest_misses(record.constraint, starts_safe, wanted)
        self._found = self._taken_up(drawn, record.physics, record.constraint, rows, steps)

    def choose(self, fresh: Scenarios, rng: np.random.Generator) -> Scenarios:
        self._chosen = chosen = Scenarios(fresh.physics.copy(), fresh.intervals.copy())
        self._replays = np.zeros(len(fresh), dtype=np.int64)
        self._contrived, self._hard = np.zeros(len(fresh), dtype=bool), 0
        self.midway = np.zeros(len(fresh), dtype=bool)  # starts from the middle of an episode
        self._heirs = np.zeros((2, 0), dtype=np.int64)  # of actuators: rows, and their parents
        searched, self._found = self._found, None
        if "hard_physics" not in self._kept:
            return chosen
        physics, intervals, replays = (
            self._kept[f"hard_{name}"].numpy() for name in ("physics", "intervals", "replays")
        )
        same_task = physics.shape[1] == fresh.physics.shape[1]
        same_task &= intervals.shape[1] == fresh.intervals.shape[1]
        hard = int(self._share * len(fresh))
        if not (same_task and (count := min(len(physics), hard))):
            return chosen
        self._hard = hard
        rare = range(hard - min(int(_RARE_CLOCKS * hard), hard - count), hard)
        rows = np.arange(hard if self._jitters else rare.start)
        if not self._jitters:
            self._give_rare_clocks(rare, rng)
        parents = np.where(rows < count, rows, rng.integers(count, size=len(rows)))
        twins = rows < count
        if "hard_delay" in self._kept:
            refitted = (rows % 3 == 0) & ~twins
            self._heirs, twins = np.stack([rows, parents])[:, ~refitted], twins | refitted
        midway = np.asarray(self._kept.get("hard_midway", np.zeros(len(physics), dtype=bool)))
        for mine, theirs, inherits in (
            (chosen.physics, physics, rows % 2 == 0),
            (self.midway, midway, rows % 2 == 0),
            (chosen.intervals, intervals, rows % 2 == 1),
        ):
            inherits |= twins
            mine[rows[inherits]] = theirs[parents[inherits]]
        if self._jitters:
            clocks, ends = chosen.intervals[rare.start : hard], (self._clock.low, self._clock.high)
            extreme = rng.random(clocks.shape) < _EXTREME
            clocks[extreme] = rng.choice(ends, extreme.sum(), p=(1 / 3, 2 / 3))
            self._contrived[rare.start : hard] = True
        self._replays[:count] = replays[:count] + 1
        # What a search finds is so rare that even its offspring say nothing of the rate.
        from_searches = self._has_long_intervals and not self._stochastic
        self._contrived[: len(rows) if from_searches else count] = True
        if self._stochastic:  # a start from the middle must retire, whoever inherits it
            self._replays[rows[::2]] = replays[parents[::2]] + 1
        if searched:
            found, midway = searched
            places = rows[count:][: len(found)]
            chosen.physics[places] = found.physics[: len(places)]
            chosen.intervals[places] = found.intervals[: len(places)]
            self._replays[places], self.midway[places] = 0, midway[: len(places)]
        return chosen

    def hand_down(self, actuators: Actuators) -> None:
        """Two offspring in three keep their parent's delay and gains. The third keeps all else."""
        actuators.waits_at_first[self.midway] = False
        rows, parents = self._heirs
        if len(rows):
            actuators.delay[rows] = self._kept["hard_delay"].numpy()[parents]
            actuators.gain[rows] = self._kept["hard_gain"].numpy()[parents]
        self._actuators = {"delay": actuators.delay.copy(), "gain": actuators.gain.copy()}

    def _give_rare_clocks(self, rows: range, rng: np.random.Generator) -> None:
        intervals, moments = self._chosen.intervals, self._kept.get("hard_moments")
        drawn = draw_intervals(self._clock, _RARITY * len(rows), rng)[:, : intervals.shape[1]]
        intervals[rows] = drawn[np.argsort(-drawn.max(1), kind="stable")[: len(rows)]]
        if moments is None or not self._has_long_intervals:
            return
        # Any order of the intervals is as likely, so the longest goes where it matters.
        for row in rows:
            longest = intervals[row].max()
            others = np.delete(intervals[row], intervals[row].argmax())
            start = float(moments[rng.integers(len(moments))]) - rng.random() * longest
            intervals[row] = np.insert(others, np.searchsorted(others.cumsum(), start), longest)
        self._contrived[rows] = True

    def mark(self, batch: TensorDictBase) -> None:
        """Say which rows are `fresh`, and which too `contrived` to count in a violation rate."""
        fresh = torch.arange(len(batch)) >= self._hard
        for name, rows in (("fresh", fresh), ("contrived", torch.from_numpy(self._contrived))):
            batch[name] = rows[:, None, None].expand(*batch.shape, 1)

    def remember(self, batch: TensorDictBase, visited: list[np.ndarray]) -> None:
        """`visited` is the physics at each decision."""
        done = batch["next", "done"]
        in_first_episode = done.cumsum(1) - done.long() == 0
        constraint = batch["next", "constraint"].where(in_first_episode, -torch.inf)
        by_step = constraint.transpose(0, 1).numpy()
        starts_safe = (batch["constraint_at_end"][:, 0] <= 0).all(-1).numpy()
        eligible = starts_safe & (self._replays < _MOST_REPLAYS)
        wanted = max(1, int(_REPLAYED * self._share * len(batch)))
        rows, steps = _nearest_misses(by_step, eligible, wanted)
        hard, moved = self._taken_up(self._chosen, visited, by_step, rows, steps)
        ends = np.take_along_axis(self._chosen.intervals.cumsum(1), steps[:, None], 1)
        kept = {"physics": hard.physics, "intervals": hard.intervals}
        kept |= {"midway": moved | self.midway[rows]}
        kept |= {"replays": self._replays[rows], "moments": ends[self._hard :, 0]}
        kept |= {name: values[rows] for name, values in self._actuators.items()}
        self._kept |= {f"hard_{name}": torch.from_numpy(it) for name, it in kept.items()}

    def _taken_up(
        self,
        scenarios: Scenarios,
        visited: list[np.ndarray] | np.ndarray,
        constraint: np.ndarray,
        rows: np.ndarray,
        worst_steps: np.ndarray,
    ) -> tuple[Scenarios, np.ndarray]:
        """Those `rows`, and which of them now start later.

        Under chance, each starts before its near miss, at the usual clearance.
        """
        hard, moved = scenarios[rows], np.zeros(len(rows), dtype=bool)
        if self._stochastic:
            usual, lead = np.median(constraint.max(0), 0), math.ceil(_LEAD * len(constraint))
            for place, row in enumerate(rows):
                before = constraint[: max(0, worst_steps[row] - lead + 1), row]
                step = max(np.flatnonzero((before <= usual).all(-1)), default=0)
                hard.physics[place], moved[place] = visited[step][row], step > 0
                hard.intervals[place] = np.roll(hard.intervals[place], -step)
        return hard, moved


def _nearest_misses(
    constraint: np.ndarray, eligible: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Given c [steps, episodes, constraints]: the hardest episodes, and every one's worst step."""
    usual = np.quantile(np.abs(constraint.max(0)), 0.5, axis=0, method="lower")
    nearness = (constraint / usual.astype(float).clip(min=1e-30)).max(-1)
    order = np.argsort(-nearness.max(0), kind="stable")
    return order[eligible[order]][:count], nearness.argmax(0)
