"""What the certificate's episodes show beyond their count of violations."""

from dataclasses import dataclass

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.certificate._independence import BATCHES
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.systems.core._verdict import first_decisions

_VALUES = 3  # enough to tell a constant and a flag from anything else
MOST_QUARTERS = 4096


def _few(values: np.ndarray) -> set[float]:
    low, high = values.min(), values.max()
    return {float(it) for it in (low, high, *values[(low < values) & (values < high)][:1])}


@dataclass
class Evidence:
    seconds: tuple[float, float]  # the shortest episode and the longest
    cut_short: float  # the shortest that the clock ended, and not the task
    brief: int  # episodes that ended almost as they began
    terminated: int  # episodes that an event ended, in failure or not
    truncated: int  # episodes that the task's own time limit ended
    unresolved: tuple[str, ...]  # as the simulator that ran them says
    quarters: np.ndarray  # [whole episodes, 4, constraints], the greatest c in each quarter
    values: list[set[float]]  # a few that each constraint took
    figures: list[np.ndarray]  # of the first batches, [episodes, constraints + 1]
    wanted: int  # episodes to run again
    scenarios: Scenarios
    worst: np.ndarray  # of those, [n, constraints]

    @classmethod
    def of(
        cls, system: System, scenarios: Scenarios, found: Scores, record: Record | None, wanted: int
    ) -> "Evidence":
        """Without a `record`, it knows nothing of the paths."""
        count, steps = found.worst.shape[1], system.config.clock.episode_steps
        stopped = found.terminated | found.truncated
        whole, values, quarters = ~(stopped | found.diverged), found.worst, np.zeros((0, 4, count))
        if record:
            both = [it[record.alive] for it in (record.constraint, record.constraint_at_end)]
            values, paths = (
                merged(np.concatenate(both), count),
                merged(record.constraint, count)[:, whole],
            )
            quarters = np.stack([it.max(0, initial=-np.inf) for it in np.array_split(paths, 4)], 1)
        return cls(
            (float(found.seconds.min()), float(found.seconds.max())),
            float(found.seconds[whole].min(initial=np.inf)),
            int((stopped & (found.steps <= first_decisions(steps))).sum()) * (steps > 1),
            int(found.terminated.sum()),
            int(found.truncated.sum()),
            system.unresolved,
            quarters,
            list(map(_few, values.T)),
            [np.c_[found.worst, found.cost]],
            wanted,
            scenarios,
            np.where(found.unsafe[:, None], -np.inf, found.worst),
        )._thinned()

    def _thinned(self) -> "Evidence":
        """Keeps the safe episodes that came nearest to each limit, and thrice as many others."""
        ranked = np.argsort(-self.worst, axis=0, kind="stable")[: self.wanted].ravel().tolist()
        nearest = list(dict.fromkeys(ranked))[: self.wanted // 4]
        rows = sorted(
            list(dict.fromkeys([*nearest, *range(min(self.wanted, len(self.worst)))]))[
                : self.wanted
            ]
        )
        self.scenarios, self.worst = self.scenarios[np.array(rows, dtype=int)], self.worst[rows]
        return self

    def __add__(self, later: "Evidence") -> "Evidence":
        whole = [it for it in later.figures if len(it) == len(self.figures[0])]
        values = zip(self.values, later.values, strict=True)
        return Evidence(
            (min(self.seconds + later.seconds), max(self.seconds + later.seconds)),
            min(self.cut_short, later.cut_short),
            self.brief + later.brief,
            self.terminated + later.terminated,
            self.truncated + later.truncated,
            self.unresolved or later.unresolved,
            np.concatenate([self.quarters, later.quarters])[:MOST_QUARTERS],
            [own if len(own) >= _VALUES else own | more for own, more in values],
            (self.figures + whole)[:BATCHES],
            self.wanted,
            Scenarios.join(self.scenarios, later.scenarios),
            np.concatenate([self.worst, later.worst]),
        )._thinned()
