"""Tests a system before it is trained on, and explains what it finds."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._spec import TaskSpec
from epi_lightning.config._load import Overrides, load_config
from epi_lightning.envs._episodes import Controller, Episodes, record_episodes, task_spec
from epi_lightning.envs._registry import build_system
from epi_lightning.envs._system import Record, System

Finding = tuple[str, str, str]  # "ok", "warning" or "error"; the topic; the explanation

_EPISODES = 128
_PARTS = 4  # that an interval is split into
_SPLIT_TOLERANCE = 0.01  # of the quantity's change or size


def check(
    config: str | Path | Mapping[str, Any], overrides: Overrides = ()
) -> list[dict[str, str]]:
    """Findings on a config's task: each a `level` (ok, warning, error), `topic` and `message`."""
    task = load_config(config, overrides).task
    task.noise.variance = 0.0
    findings: list[Finding] = []
    try:
        with np.errstate(all="ignore"):
            findings.extend(_examine(build_system(task)))
    except ConfigError as error:
        findings.append(("error", "shapes" if "shape" in str(error) else "definition", str(error)))
    return [dict(zip(("level", "topic", "message"), row, strict=True)) for row in findings]


def _examine(system: System) -> Iterator[Finding]:
    task = task_spec(system)
    yield (
        "ok",
        "shapes",
        f"{task.agents} agents with {list(task.action_sizes)} controls; a state of "
        f"{task.state_dim} numbers; observations of {task.observation_dim}; "
        + (
            "one constraint for the team."
            if task.constraints == 1
            else "a constraint for each agent."
        ),
    )
    for warning in system.warnings:
        yield "warning", "definition", warning
    record = record_episodes(system, _restless(task), _EPISODES, np.random.default_rng(0))
    yield (finite := _finiteness(system, record))
    if finite[0] != "error":
        yield from _safety(system, record)
        yield _repeatability(system)
        yield _splitting(system, task, record)
        if not task.differentiable_constraint:
            yield "ok", "gradient", "c has no gradient to take, so a model of it will be learned."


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
            "the observation": system.observe(torch.from_numpy(state).float()).numpy(),
            "the constraint c": record.constraint[step - 1]
            if step
            else system.measure_constraint(physics),
            "the cost l": record.cost_rate[step - 1] if step else np.zeros(len(state)),
        }
        for name, values in quantities.items():
            broken = ~np.isfinite(values.reshape(len(state), -1)).all(-1)
            if broken.any():
                episode = int(broken.argmax())
                before = system.state(record.physics[max(0, step - 1)])[episode]
                return (
                    "error",
                    "finite values",
                    f"{name} is not finite {record.dt[:step, episode].sum():.2f} s in, near the "
                    f"state {before.round(3).tolist()}. Look for a division by zero, or a root or "
                    "logarithm of a negative. A stiff ODE needs a smaller task.max_step.",
                )
    if unstable := int(record.unstable.any(0).sum()):
        return (
            "warning",
            "finite values",
            f"MuJoCo diverged in {unstable} of {_EPISODES} episodes, which ends them. "
            "Try a smaller time step, more armature or weaker actuators.",
        )
    return "ok", "finite values", f"every value was finite in {_EPISODES} random episodes."


def _safety(system: System, record: Record) -> Iterator[Finding]:
    at_start = system.measure_constraint(record.physics[0]).max(-1)
    unsafe = (at_start > 0).mean()
    if unsafe == 1:
        yield (
            "error",
            "sign",
            f"every start is already unsafe (c is {at_start.min():.3g} or more), so c probably "
            "has the wrong sign. It must be negative when safe: try returning -c.",
        )
        return
    if unsafe:
        yield (
            "error",
            "start",
            f"{unsafe:.0%} of starts are already unsafe (c up to {at_start.max():.3g}). No "
            "policy can avoid those violations: narrow the start distribution.",
        )
    else:
        yield "ok", "start", f"every start is safe (c at most {at_start.max():.3g})."
    if violating := record.violated.any(0).mean():
        yield "ok", "binding", f"{violating:.0%} of random episodes violate the constraint."
    else:
        yield (
            "warning",
            "binding",
            f"the constraint never binds under random actions (c reached "
            f"{record.constraint[record.alive].max():.3g}). Check its threshold and units, "
            "unless only a skilled policy gets that far.",
        )


def _repeatability(system: System) -> Finding:
    first, second = (Episodes(system, 8, np.random.default_rng(0)).physics for _ in range(2))
    if np.array_equal(first, second):
        return "ok", "seeding", "the same seed gives the same starts."
    return (
        "warning",
        "seeding",
        "the same seed gives other starts, so runs will not repeat. Draw with the given generator.",
    )


def _splitting(system: System, task: TaskSpec, record: Record) -> Finding:
    """One interval against its parts, from states that episodes visited."""
    step = len(record.dt) // 4
    physics, action = record.physics[step], record.action[step]
    model = getattr(getattr(system, "mujoco", None), "model", None)
    tick = model.opt.timestep if model is not None else system.tick or task.mean_dt / 2
    dt = np.full(len(physics), tick * max(1, round(task.mean_dt / 2 / tick)))
    whole, other = (
        system.advance(physics, action, _PARTS * dt, np.random.default_rng(seed)) for seed in (0, 1)
    )
    if not np.array_equal(whole.physics, other.physics, equal_nan=True):
        again = system.advance(physics, action, _PARTS * dt, np.random.default_rng(0))
        if np.array_equal(whole.physics, again.physics, equal_nan=True):
            return "ok", "splitting", "not compared, as the task is random by design."
        return (
            "error",
            "splitting",
            "the same state, action and interval gave different results, so they depend on how an "
            "interval is split. f must keep no memory and draw nothing; use task.noise for noise.",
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
    errors = {
        name: float(np.abs(one - many).mean() / (np.abs(many).mean() + 1e-12))
        for name, (one, many) in pairs.items()
    }
    name = max(errors, key=errors.__getitem__)
    compared = f"one interval of {_PARTS * dt[0]:.3g} s and {_PARTS} of {dt[0]:.3g} s"
    if not errors[name] <= _SPLIT_TOLERANCE:
        return (
            "error",
            "splitting",
            f"the {name} depends on how an interval is split: {compared} differ by "
            f"{errors[name]:.1%}. Lower task.max_step, or set task.integrator=exact.",
        )
    return "ok", "splitting", f"{compared} agree to {errors[name]:.1g}, relatively."
