"""Whether a certificate's episodes were long enough to say anything."""

from typing import Any

import numpy as np

from epi_lightning._problem import Problem, Scenarios
from epi_lightning.certificate._candidate import Candidate, seeded_system
from epi_lightning.certificate._evidence import Evidence
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.external._task import Existing
from epi_lightning.systems.external._time_limit import UNLIMITED_EPISODE

_LONGEST_UNNAMED = 5_000  # steps, for which a time limit that has no name is waited for
_DECISIONS = 500  # in that wait, where the clock has no more
_BY_CHANCE = 5.0  # standard errors
_AHEAD = 400  # quarters of a long run, over which a drift is followed


def early_ends(counts: dict[str, Any], evidence: Evidence, task: Problem) -> list[str]:
    """An episode that has ended cannot violate, so ending early would be a way to pass."""
    episodes = counts["episodes"]
    ends = (
        (evidence.brief, "almost as they began. Check what ends them: it holds near the starts"),
        (counts["failures"], "early in failure. If that end is a goal, declare it a success"),
        (
            evidence.truncated * task.endless,
            "at the task's own time limit, though task.clock.endless says that it never stops",
        ),
    )
    return [
        f"The count says little, since {count:,} of {episodes:,} episodes ended {how}."
        for count, how in ends
        if 2 * count > episodes
    ][:1]


def unsettled(evidence: Evidence, task: Problem) -> list[str]:
    """An endless plant must not still be on its way to a limit as its long runs end."""
    if not (task.endless and (count := len(evidence.quarters))):
        return []
    # The nearest quarter of the episodes, which shows a widening spread as well as a drift.
    nearest = max(1, count // 4)
    with np.errstate(all="ignore"):
        _, first, middle, last = np.sort(evidence.quarters, 0)[-nearest:].mean(0)
        error = (evidence.quarters[:, 3] - evidence.quarters[:, 2]).std(0) / nearest**0.5
        rise = last - middle
        most = rise + _BY_CHANCE * error  # so that chance does not pass for slowing down
        ratio = most / np.maximum(middle - first, most)
        to_come = rise * (ratio ** np.arange(1, _AHEAD + 1)[:, None]).sum(0)
        drifting = (rise > _BY_CHANCE * error) & (last <= 0) & (last + to_come > 0)
    return [
        f"The plant never stops, and '{task.constraint_names[index]}' has not settled: in the last "
        f"quarter of {evidence.seconds[1]:.6g} s its clearance fell from {-middle[index]:.4g} to "
        f"{-last[index]:.4g}, at a pace that reaches the limit. Lengthen the clock."
        for index in np.flatnonzero(drifting)
    ]


def short_clock(
    candidate: Candidate, system: Existing, cut_short: float, finished: int
) -> tuple[list[str], ...]:
    """That the clock ends an environment's episodes: first if by default, second if by choice.

    `finished` episodes were ended by an event that is no failure.
    """
    if cut_short == np.inf:
        return [], []
    clock, own = system.config.clock, (system.time_limit or 0) * system.tick
    # A run does not record whether its length was chosen, so a default's counts as not.
    chosen = any(key.startswith("task.clock.") for key in candidate.changes)
    steps = clock.duration / system.tick if clock.kind == "fixed" else 0
    default = not chosen and round(steps) in (UNLIMITED_EPISODE, system.time_limit)
    if own < cut_short + system.tick / 2 and default:
        own = _truncated_after(candidate, system)
    if own >= cut_short + system.tick / 2:
        sentence = (
            f"The environment's own episodes last {own:.6g} s, and the clock ends some after "
            f"{cut_short:.6g} s. To cover the rest, give a fixed clock "
            f"task.clock.duration={own:.12g}."
        )
    elif finished and not (own or system.time_limit):
        sentence = (
            "The environment has no time limit, and ends its episodes by an event. The clock ends "
            f"some before that, after {cut_short:.6g} s. To cover the rest, give a longer "
            "task.clock.duration."
        )
    else:
        return [], []
    return ([sentence], []) if default else ([], [sentence])


def _truncated_after(candidate: Candidate, system: Existing) -> float:
    """The seconds until the environment ends an episode that no clock ends; 0 if it does not."""
    rng, hold = np.random.default_rng(0), _LONGEST_UNNAMED // _DECISIONS * system.tick
    first = np.full(system.config.clock.episode_steps, system.config.clock.dt)
    intervals = np.tile(np.r_[first, np.full(_DECISIONS, hold)], (2, 1))
    with seeded_system(system, 0):
        scenarios = Scenarios(system.start(2, rng), intervals)
        record = record_episodes(system, candidate.policy, 2, rng, scenarios)
    return float((system.steps_taken(record) * record.truncated.any(0)).max() * system.tick)
