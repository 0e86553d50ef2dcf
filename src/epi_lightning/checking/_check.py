"""Tests a system before it is trained on, and explains what it finds."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._spec import TaskSpec
from epi_lightning.config._load import Overrides
from epi_lightning.systems.core._episodes import (
    Controller,
    Episodes,
    record_episodes,
    task_spec,
    whole_spec,
)
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.systems.core._verdict import describe_state, divergence, early_ends
from epi_lightning.systems.ode._task import ODE
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

Finding = tuple[str, str, str]  # "ok", "warning" or "error"; the topic; the explanation

_NOT_FINITE = "Look for a division by zero, or a root or logarithm of a negative."
_EPISODES = 128
_PARTS = 4  # that an interval is split into
_SPLIT_TOLERANCE = 0.01  # of the quantity's change or size
_FEW_DIGITS = 16  # float32 values that a component passes in an interval
_MANY_STEPS = 30  # of the integrator in an interval


def check(
    config: str | Path | Mapping[str, Any], overrides: Overrides = ()
) -> list[dict[str, str]]:
    """Findings on a config's task: each a `level` (ok, warning, error), `topic` and `message`."""
    task = load_config(config, overrides).task
    task.noise.variance = 0.0
    findings: list[Finding] = []
    try:
        with np.errstate(all="ignore"), closing(build_system(task)) as system:
            findings.extend(_examine(system))
    except ConfigError as error:
        findings.append(("error", "shapes" if "shape" in str(error) else "definition", str(error)))
    return [dict(zip(("level", "topic", "message"), row, strict=True)) for row in findings]


def _examine(system: System) -> Iterator[Finding]:
    task, count = task_spec(system), len(system.action_sizes)
    agents = "1 agent" if count == 1 else f"{count} agents"
    if system.team:
        system, agents = system.for_training(), f"{agents}, each"
    yield (
        "ok",
        "shapes",
        f"{agents} with {list(task.action_sizes)} controls; a state of "
        f"{task.state_dim} numbers; observations of {task.observation_dim}; "
        f"constraints {', '.join(task.constraint_names)}.",
    )
    for warning in system.warnings:
        yield "warning", "definition", warning
    record = record_episodes(
        system, _restless(whole_spec(system)), _EPISODES, np.random.default_rng(0)
    )
    yield (finite := _finiteness(system, record))
    if finite[0] != "error":
        if sentence := early_ends(system, record):
            # Random actions may topple what a policy can hold, but not every one at the first step.
            yield "error" if record.terminated[0].all() else "warning", "ends", sentence
        yield from _safety(system, task, record)
        yield _repeatability(system)
        yield _splitting(system, task, record)
        if not task.differentiable_constraint:
            yield "ok", "gradient", "c has no gradient to take, so a model of it will be learned."
        if isinstance(system, ODE):
            yield from _known_terms(system)
            yield from _precision(system, task, record)
            yield from _integration(system, record)


def _restless(task: TaskSpec) -> Controller:
    """Random actions: held for a whole episode in some, changing often in others, 0 in a few."""
    rng, shape = np.random.default_rng(1), (_EPISODES, task.agents, task.action_dim)
    change = np.resize([0.0, 0.03, 0.1, 0.5], _EPISODES)[:, None, None]
    strength = np.resize([2.0, 2.0, 1.0, 1.0, 0.3, 0.0, 2.0], _EPISODES)[:, None, None]
    held = rng.uniform(-1, 1, shape)

    def control(observation: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
        np.copyto(held, rng.uniform(-1, 1, shape), where=rng.random(shape) < change)
        return torch.from_numpy((strength * held).clip(-1, 1))

    return control


def _finiteness(system: System, record: Record) -> Finding:
    for step, physics in enumerate(record.physics):
        state = system.state(physics)
        quantities = {
            "the state (from start)" if step == 0 else "the state (from f, or the physics)": state,
            "the observation": system.sense(physics)[1].numpy(),
            "the constraint c": record.constraint[step - 1]
            if step
            else system.measure_constraint(physics),
            "the cost l": record.cost_rate[step - 1] if step else np.zeros(len(state)),
        }
        for name, values in quantities.items():
            broken = ~np.isfinite(values.reshape(len(state), -1)).all(-1)
            if broken.any():
                episode = int(broken.argmax())
                before = describe_state(system, record.physics[max(0, step - 1), episode])
                return (
                    "error",
                    "finite values",
                    f"{name} is not finite {record.dt[:step, episode].sum():.3g} s in, near the "
                    f"state {before}. {_NOT_FINITE}",
                )
    if sentence := divergence(system, record):
        advice = (
            f"There f runs away or is not finite. {_NOT_FINITE} `terminated` can end a runaway."
            if isinstance(system, ODE)
            else "Try a smaller time step, more armature or weaker actuators."
        )
        level = "error" if record.unstable.any(0).mean() > 0.5 else "warning"
        return level, "finite values", f"{sentence} {advice}"
    return "ok", "finite values", f"every value was finite in {_EPISODES} random episodes."


def _safety(system: System, task: TaskSpec, record: Record) -> Iterator[Finding]:
    at_start = merged(system.measure_constraint(record.physics[0]), task.constraints)
    for name, c in zip(task.constraint_names, at_start.T, strict=True):
        if (c > 0).all():
            yield (
                "error",
                "sign",
                f"every start is already unsafe ({name} is {c.min():.3g} or more), so {name} "
                "probably has the wrong sign. It must be negative when safe: try negating it.",
            )
            return
        if (c > 0).any():
            yield (
                "error",
                "start",
                f"{(c > 0).mean():.0%} of starts are already unsafe ({name} up to {c.max():.3g}). "
                "No policy can avoid those violations: narrow the start distribution.",
            )
    if (at_start <= 0).all():
        yield "ok", "start", f"every start is safe ({_each(task, at_start.max(0), 'at most ')})."
    worst = np.where(record.alive[..., None], record.constraint, -np.inf).max(0)
    worst = merged(worst, task.constraints)
    if (worst > 0).any():
        shares = _each(task, (worst > 0).mean(0), "in ", ".0%")
        yield (
            "ok",
            "binding",
            f"{(worst > 0).any(-1).mean():.0%} of random episodes violate ({shares}).",
        )
    else:
        yield (
            "warning",
            "binding",
            f"the constraint never binds under random actions "
            f"({_each(task, worst.max(0), 'reached ')}). Check its threshold and units, "
            "unless only a skilled policy gets that far.",
        )


def _each(task: TaskSpec, values: np.ndarray, link: str, form: str = ".3g") -> str:
    pairs = zip(task.constraint_names, values, strict=True)
    return ", ".join(f"{name} {link}{value:{form}}" for name, value in pairs)


def _known_terms(system: ODE) -> Iterator[Finding]:
    known = system.known_terms()
    if system.equations.unshown:
        yield (
            "warning",
            "definition",
            f"start keeps {', '.join(system.equations.unshown)} on the object for the simulation "
            "alone, so nothing that learns can see it. Declare it in parameter_bounds.",
        )
    for name, term in (("f", known.dynamics), ("l", known.cost)):
        if term is None:
            yield (
                "ok",
                "gradient",
                f"{name} has no gradient to take, so a model of it will be learned.",
            )


def _precision(system: ODE, task: TaskSpec, record: Record) -> Iterator[Finding]:
    """Components that move too little for float32, which the networks work in."""
    x = record.physics[..., : system.size]
    moves, sizes = np.abs(np.diff(x, axis=0))[record.alive], np.abs(x[1:])[record.alive]
    single = " and ".join(system.equations.single_precision)
    for name, move, size in zip(task.state_names, moves.T, sizes.T, strict=False):
        usual, near = np.quantile(move, 0.75), np.median(size)
        if 0 < usual < _FEW_DIGITS * np.spacing(np.float32(near)):
            yield (
                "warning",
                "precision",
                f"{name} moves by about {usual:.2g} in an interval, near {near:.6g}. It is "
                f"simulated in float64, but {f'{single} and ' * bool(single)}the networks work in "
                "float32, which loses most of that. Measure it from a nearby value, or lengthen "
                "the intervals.",
            )


def _integration(system: ODE, record: Record) -> Iterator[Finding]:
    if not system.equations.repeatable:
        return
    rows = np.flatnonzero(record.alive)
    rows = rows[:: max(1, len(rows) // _EPISODES)]
    arrays = record.physics[:-1], record.action, record.dt
    flow = system.flow(*(np.concatenate(array)[rows] for array in arrays))
    steps = np.quantile(flow.attempts, 0.9)
    if flow.sliding.any():
        yield (
            "warning",
            "integration",
            f"in {flow.sliding.mean():.0%} of intervals the state rides a jump in f, as with dry "
            "friction. Steps there are slow and have no error control: smooth the jump, with tanh "
            "for sign.",
        )
    elif steps > _MANY_STEPS:
        yield (
            "warning",
            "integration",
            f"one interval in ten takes {steps:.0f} steps or more, so training will be slow. If a "
            "part of the system settles at once, put its steady value in its place.",
        )
    else:
        most = "one step" if steps <= 1 else f"at most {np.ceil(steps):.0f} steps"
        yield "ok", "integration", f"nine intervals in ten take {most}."


def _repeatability(system: System) -> Finding:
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


def _splitting(system: System, task: TaskSpec, record: Record) -> Finding:
    """One interval against its parts, from states that episodes visited."""
    step = len(record.dt) // 4
    physics, action = record.physics[step], record.action[step]
    model = getattr(getattr(system, "mujoco", None), "model", None)  # of a built-in robot
    tick = system.tick or (task.mean_dt / 2 if model is None else model.opt.timestep)
    dt = np.full(len(physics), tick * max(1, round(task.mean_dt / 2 / tick)))
    whole, other = (
        system.advance(physics, action, _PARTS * dt, np.random.default_rng(seed)) for seed in (0, 1)
    )
    if not np.array_equal(system.state(whole.physics), system.state(other.physics), equal_nan=True):
        again = system.advance(physics, action, _PARTS * dt, np.random.default_rng(0))
        if np.array_equal(whole.physics, again.physics, equal_nan=True):
            return "ok", "splitting", "not compared, as the task is random by design."
        return (
            "error",
            "splitting",
            "the same state, action and interval gave different results, so they depend on how an "
            "interval is split. "
            + (
                "The environment must repeat itself when given a seed."
                if system.seeded_starts
                else "f must keep no memory and draw nothing; declare `disturbances` for noise."
            ),
        )
    parts, reached = [], physics
    for _ in range(_PARTS):
        parts.append(system.advance(reached, action, dt, np.random.default_rng(0)))
        reached = parts[-1].physics
    start = system.state(physics)
    pairs = {
        "state": (system.state(whole.physics) - start, system.state(reached) - start),
        "cost": (whole.cost_rate, np.mean([part.cost_rate for part in parts], 0)),
        "constraint": (whole.constraint, np.max([part.constraint for part in parts], 0)),
    }
    sound = ~np.logical_or.reduce([np.resize(it.unstable, len(dt)) for it in (whole, *parts)])
    errors = {name: _disagreement(one[sound], many[sound]) for name, (one, many) in pairs.items()}
    name = max(errors, key=errors.__getitem__)
    compared = f"one interval of {_PARTS * dt[0]:.3g} s and {_PARTS} of {dt[0]:.3g} s"
    if not errors[name] <= _SPLIT_TOLERANCE:
        rough = isinstance(system, ODE) and system.flow(physics, action, dt).sliding.any()
        advice = "Set task.integrator=exact."
        if isinstance(system, ODE) or system.team:
            advice = "A step may pass over a brief event: set task.max_step below its length."
        return (
            "warning" if rough else "error",
            "splitting",
            f"the {name} depends on how an interval is split: {compared} differ by "
            f"{errors[name]:.1%}. {advice}",
        )
    return "ok", "splitting", f"{compared} agree to {errors[name]:.1g}, relatively."
