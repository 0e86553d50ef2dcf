"""Episodes of random actions, and what they show of a system's values and constraints."""

from collections.abc import Iterator

import numpy as np
import torch

from epi_lightning._problem import Problem
from epi_lightning.checking._finding import Finding
from epi_lightning.systems.core._description import whole_problem
from epi_lightning.systems.core._episodes import Controller, record_episodes
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.systems.core._verdict import describe_state, divergence
from epi_lightning.systems.ode._task import ODE

_NOT_FINITE = "Look for a division by zero, or a root or logarithm of a negative."
_EPISODES = 128


def random_episodes(system: System) -> Record:
    controller = _restless(whole_problem(system))
    return record_episodes(system, controller, _EPISODES, np.random.default_rng(0), limiting=True)


def _restless(task: Problem) -> Controller:
    """Random actions: held for a whole episode in some, changing often in others, 0 in a few."""
    rng, shape = np.random.default_rng(1), (_EPISODES, task.agents, task.action_dim)
    change = np.resize([0.0, 0.03, 0.1, 0.5], _EPISODES)[:, None, None]
    strength = np.resize([2.0, 2.0, 1.0, 1.0, 0.3, 0.0, 2.0], _EPISODES)[:, None, None]
    held = rng.uniform(-1, 1, shape)

    def control(observation: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
        np.copyto(held, rng.uniform(-1, 1, shape), where=rng.random(shape) < change)
        return torch.from_numpy((strength * held).clip(-1, 1))

    return control


def finiteness(system: System, record: Record) -> Finding:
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


def safety(system: System, task: Problem, record: Record) -> Iterator[Finding]:
    at_start = merged(system.measure_constraint(record.physics[0]), task.constraints)
    at_start = at_start[:, : task.constraints - task.final_constraints]
    for name, c in zip(task.constraint_names, at_start.T, strict=False):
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


def _each(task: Problem, values: np.ndarray, link: str, form: str = ".3g") -> str:
    pairs = zip(task.constraint_names, values, strict=False)
    return ", ".join(f"{name} {link}{value:{form}}" for name, value in pairs)
