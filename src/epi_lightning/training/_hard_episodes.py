"""Episodes that came nearest to a violation, run again beside fresh ones."""

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._spec import Scenarios
from epi_lightning.config._tasks import ClockConfig
from epi_lightning.envs._clocks import draw_intervals

# Of the hard episodes. The rest are the offspring of the replayed.
_REPLAYED, _RARE_CLOCKS = 1 / 6, 1 / 3
_RARITY = 100  # clocks drawn for each rare one
_MOST_REPLAYS = 12  # so that episodes which no policy can save do not keep their places


class HardEpisodes:
    """A batch begins with the replayed, their offspring, and clocks with a rarely long interval.

    An offspring has its parent's start and a fresh clock, or the reverse, so the task could have
    drawn each of them. All that is remembered is in `kept`, which checkpoints store.
    """

    def __init__(self, share: float, clock: ClockConfig, kept: dict[str, Tensor]) -> None:
        self._share, self._clock, self._kept = share, clock, kept
        self._replayed = self._hard = 0

    def choose(self, fresh: Scenarios, rng: np.random.Generator) -> Scenarios:
        self._chosen = chosen = Scenarios(fresh.physics.copy(), fresh.intervals.copy())
        self._replays = np.zeros(len(fresh), dtype=np.int64)
        self._replayed = self._hard = 0
        if "hard_physics" not in self._kept:
            return chosen
        physics, intervals, replays = (
            self._kept[f"hard_{name}"].numpy() for name in ("physics", "intervals", "replays")
        )
        same_task = (physics.shape[1], intervals.shape[1]) == (
            fresh.physics.shape[1],
            fresh.intervals.shape[1],
        )
        hard = int(self._share * len(fresh))
        if same_task and (count := min(len(physics), hard)):
            self._replayed, self._hard = count, hard
            rare = min(int(_RARE_CLOCKS * hard), hard - count)
            chosen.intervals[hard - rare : hard] = self._rare_clocks(rare, intervals.shape[1], rng)
            rows = np.arange(hard - rare)
            parents = np.where(rows < count, rows, rng.integers(count, size=len(rows)))
            for mine, theirs, inherits in (
                (chosen.physics, physics, rows % 2 == 0),
                (chosen.intervals, intervals, rows % 2 == 1),
            ):
                inherits |= rows < count
                mine[rows[inherits]] = theirs[parents[inherits]]
            self._replays[:count] = replays[:count] + 1
        return chosen

    def _rare_clocks(self, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        drawn = draw_intervals(self._clock, _RARITY * count, rng)[:, :steps]
        return drawn[np.argsort(-drawn.max(1), kind="stable")[:count]]

    def mark(self, batch: TensorDictBase) -> None:
        """Say which of the batch's rows are `replayed`, and which `fresh`."""
        rows = torch.arange(len(batch))[:, None, None].expand(*batch.shape, 1)
        batch["replayed"], batch["fresh"] = rows < self._replayed, rows >= self._hard

    def remember(self, batch: TensorDictBase) -> None:
        done = batch["next", "done"]
        in_first_episode = done.cumsum(1) - done.long() == 0
        worst = batch["next", "constraint"].where(in_first_episode, -torch.inf).amax(1)
        nearness = (worst / worst.abs().median(0).values.clamp(min=1e-30)).amax(-1)
        starts_safe = (batch["constraint_at_end"][:, 0] <= 0).all(-1)
        eligible = starts_safe & torch.from_numpy(self._replays < _MOST_REPLAYS)
        order = nearness.argsort(descending=True, stable=True)
        rows = order[eligible[order]][: max(1, int(_REPLAYED * self._share * len(batch)))].numpy()
        kept = vars(self._chosen[rows]) | {"replays": self._replays[rows]}
        self._kept |= {f"hard_{name}": torch.from_numpy(it) for name, it in kept.items()}
