"""Whether a simulation repeats itself, and gives the same however an interval is split."""

import numpy as np

from epi_lightning._problem import Problem
from epi_lightning.checking._finding import Finding
from epi_lightning.systems.core._episodes import Episodes
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.ode._task import ODE

_PARTS = 4  # that an interval is split into
_SPLIT_TOLERANCE = 0.01  # of the quantity's change or size


def repeatability(system: System) -> Finding:
    first, second = (Episodes(system, 8, np.random.default_rng(0)).physics for _ in range(2))
    if np.array_equal(first, second):
        return "ok", "seeding", "the same seed gives the same starts."
    return (
        "warning",
        "seeding",
        "the same seed gives other starts, so runs will not repeat. Draw with the given generator.",
    )


def _disagreement(one: np.ndarray, many: np.ndarray) -> float:
    """The greatest over the columns, each relative to its own size."""
    gap, size = np.abs(one - many).sum(0), np.maximum(np.abs(one), np.abs(many)).sum(0)
    return float(np.max(gap / np.where(size > 0, size, 1.0)))


def splitting(system: System, task: Problem, record: Record) -> Finding:
    """One interval against its parts, from states that episodes visited."""
    step = len(record.dt) // 4
    physics, action = record.physics[step], record.action[step]
    tick = system.tick or task.mean_dt / 2
    dt = np.full(len(physics), tick * max(1, round(task.mean_dt / 2 / tick)))
    whole, other = (
        system.advance(physics, action, _PARTS * dt, np.random.default_rng(seed)) for seed in (0, 1)
    )
    if not np.array_equal(system.state(whole.physics), system.state(other.physics), equal_nan=True):
        again = system.advance(physics, action, _PARTS * dt, np.random.default_rng(0))
        if np.array_equal(whole.physics, again.physics, equal_nan=True):
            return "ok", "splitting", "not compared, as the task is random by design."
        advice = "f must keep no memory and draw nothing; declare `disturbances` for noise."
        if task.kind == "environment":
            advice = "The environment must repeat itself when given a seed."
        said = "the same state, action and interval gave different results, so they depend on how"
        return "error", "splitting", f"{said} an interval is split. {advice}"
    parts, reached = [], physics
    for _ in range(_PARTS):
        parts.append(system.advance(reached, action, dt, np.random.default_rng(0)))
        reached = parts[-1].physics
    start, along = system.state(physics), system.constraints - system.final_constraints
    greatest = np.max([part.constraint for part in parts], 0)
    pairs = {
        "state": (system.state(whole.physics) - start, system.state(reached) - start),
        "cost": (whole.cost_rate, np.mean([part.cost_rate for part in parts], 0)),
        "constraint": (whole.constraint[:, :along], greatest[:, :along]),
    }
    sound = ~np.logical_or.reduce([np.resize(it.unstable, len(dt)) for it in (whole, *parts)])
    errors = {name: _disagreement(one[sound], many[sound]) for name, (one, many) in pairs.items()}
    name = max(errors, key=errors.__getitem__)
    compared = f"one interval of {_PARTS * dt[0]:.3g} s and {_PARTS} of {dt[0]:.3g} s"
    if not errors[name] <= _SPLIT_TOLERANCE:
        rough = (
            isinstance(system, ODE)
            and system.integrated
            and system.flow(physics, action, dt).sliding.any()
        )
        advice = "Set task.integrator=exact."
        if isinstance(system, ODE) or task.team:
            advice = "A step may pass over a brief event: set task.max_step below its length."
        return (
            "warning" if rough else "error",
            "splitting",
            f"the {name} depends on how an interval is split: {compared} differ by "
            f"{errors[name]:.1%}. {advice}",
        )
    return "ok", "splitting", f"{compared} agree to {errors[name]:.1g}, relatively."
