"""The figures that every evaluation reports."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._description import constraint_names
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._system import Record, System

# Random streams. The stream's number enters the seed, so no seed makes two of them meet.
TRAINING, VALIDATION, EVALUATION, PACING = range(4)


def rate_interval(events: int, trials: int) -> list[float]:
    """The exact (Clopper-Pearson) 95% interval of a rate."""
    low = betaincinv(events, trials - events + 1, 0.025) if events else 0.0
    high = betaincinv(events + 1, trials - events, 0.975) if events < trials else 1.0
    return [float(low), float(high)]


def applies(system: System, record: Record, constraint: int) -> np.ndarray:
    """The intervals [steps, n] in which it must hold: of a final constraint, only the last."""
    if constraint < system.constraints - system.final_constraints:
        return record.alive
    return np.arange(len(record.dt))[:, None] == record.alive.sum(0) - 1


def by_constraint(system: System, record: Record) -> list[dict[str, Any]]:
    """How often each constraint is broken, its greatest value in its own unit, and when.

    A time is the middle of an interval. `first_time` is the median, over the episodes that break
    the constraint, of their first violation. None stands for what is absent or not finite.
    """
    middles, entries = record.dt.cumsum(0) - record.dt / 2, []
    for index, name in enumerate(constraint_names(system)):
        c = np.where(applies(system, record, index), record.constraint[..., index], -np.inf)
        broken, peak = ~(c <= 0), np.unravel_index(c.argmax(), c.shape)
        episodes = np.flatnonzero(broken.any(0))
        firsts = middles[broken[:, episodes].argmax(0), episodes]
        entries.append(
            {
                "name": name,
                "violation_rate": len(episodes) / c.shape[1],
                "worst": float(c[peak]) if np.isfinite(c[peak]) else None,
                "worst_time": float(middles[peak]),
                "first_time": float(np.median(firsts)) if len(episodes) else None,
            }
        )
    return entries


def summarise(system: System, record: Record) -> dict[str, Any]:
    """Numbers, and lists that tables and averages leave out."""
    violated = record.violated.any(0)
    at_decisions = (record.constraint_at_end > 0).any(-1) & record.alive
    charged = system.score_scale * record.cost_rate + system.penalty(record.constraint_at_end)
    charged = charged + system.score_scale * record.final_cost
    return {
        "cost": float(record.cost.mean()),
        "violation_rate": float(violated.mean()),
        "violation_rate_interval": rate_interval(int(violated.sum()), len(record.cost)),
        "violation_rate_at_decisions": float(at_decisions.any(0).mean()),
        "score": float(-(charged * record.alive).sum(0).mean()),
        "constraints": by_constraint(system, record),
        "termination_rate": float(record.terminated.any(0).mean()),
        "success_rate": float(record.succeeded.any(0).mean()),
        "failure_rate": float(system.failures(record).mean()),
        **system.metrics(record),
        **(
            {"out_of_bounds_rate": share}
            if (share := float(record.out_of_bounds.any(0).mean()))
            else {}
        ),
        "unstable_episodes": int(record.unstable.any(0).sum()),
        "episodes": len(record.cost),
    }


def evaluation_scenarios(system: System, record: Record, seed: int) -> Scenarios:
    """Those of `evaluation_episodes`, with whole clocks even where an episode ended early."""
    rng = np.random.default_rng([EVALUATION, seed])
    drawn = draw_scenarios(system.held_out(), len(record.cost), rng)
    return Scenarios(record.physics[0], drawn.intervals)  # a user's start may ignore the seed
