"""Runs a policy on drawn episodes: in the system's compiled closed loop, or else in Python.

An episode that the compiled loop cannot finish is run again in Python, with the same draws. Only
the general integrator can tell a divergence from a hard stretch.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._draws import completed
from epi_lightning.systems.core._episodes import (
    Controller,
    draw_scenarios,
    on_the_cpu,
    record_episodes,
    settle_finals,
)
from epi_lightning.systems.core._metrics import EVALUATION
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import Record, System

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._kernel import Kernel

_FLAGS = "alive", "terminated", "succeeded", "captured", "unstable"


def compiled(system: System, policy: Any) -> "Kernel | None":
    """None unless the system can be compiled, and the policy too unless it is `stepwise`."""
    if getattr(policy, "stepwise", False) and (plant := system.plant()):
        from epi_lightning.systems.kernel._kernel import Stepwise

        return Stepwise(system, plant, policy)
    if not (actors := getattr(policy, "actors", lambda: None)()):
        return None
    if actors.architecture.levels != system.control_levels:
        return None
    if system.action_rates:  # the compiled loop trusts the policy to keep them
        kind, rates = actors.architecture, np.reshape(system.action_rates, (-1, 2))
        allowed = system.padded_controls(rates * actors.mean_dt)
        if not kind.limits_rates or kind.announced != system.config.clock.announced:
            return None
        if (np.abs(actors.most_change) > (1 + 1e-6) * np.abs(allowed)).any():
            return None
    if not (plant := system.plant()):
        return None
    from epi_lightning.systems.kernel._kernel import Kernel  # LLVM is slow to import

    return Kernel(system, plant, actors)


def in_python(
    system: System,
    policy: Controller,
    scenarios: Scenarios,
    rng: np.random.Generator,
    misreading: np.ndarray | None = None,
) -> Record:
    """In the system's own code. `misreading` [n, steps, agents, size] adds to what is seen."""
    act, errors = on_the_cpu(policy), iter(() if misreading is None else misreading.swapaxes(0, 1))

    def controller(seen: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
        seen = seen if misreading is None else seen + torch.from_numpy(next(errors)).float()
        return act(seen, dt)

    return record_episodes(system, controller, len(scenarios), rng, scenarios)


def score(
    system: System,
    policy: Controller,
    scenarios: Scenarios,
    rng: np.random.Generator,
    threads: int = 1,
    misreading: np.ndarray | None = None,
    patient: bool = True,
) -> Scores:
    """`rng` draws only what the scenarios leave open.

    Unless it is `patient`, what the compiled loop cannot finish counts as diverged.
    """
    if not (kernel := compiled(system, policy)):
        return Scores.of(in_python(system, policy, scenarios, rng, misreading))
    scenarios, more = completed(system, scenarios, rng), {}
    if misreading is not None:
        more["misreading"] = misreading.reshape(*misreading.shape[:2], -1).swapaxes(0, 1)
    wanted = "cost", "worst", "seconds", "steps", "ever_terminated", "ever_succeeded"
    found = kernel.run(scenarios, wanted, threads, **more)
    cost, worst, seconds, steps, *ends = (found[name] for name in wanted)
    flags = *(it[:, 0] > 0 for it in ends), *np.zeros((3, len(cost)), dtype=bool)
    scores = Scores(cost[:, 0], worst, seconds[:, 0], steps[:, 0].astype(int), *flags)
    scores.diverged = left = found["ever_unstable"][:, 0] > 0
    if "out_of_bounds" in found:
        scores.out_of_bounds = np.asarray(found["out_of_bounds"].any(0))
    if patient and (left := left.copy()).any():
        errors = None if misreading is None else misreading[left]
        for name, values in vars(
            Scores.of(in_python(system, policy, scenarios[left], rng, errors))
        ).items():
            getattr(scores, name)[left] = values
    return scores


def record(
    system: System,
    policy: Any,
    scenarios: Scenarios,
    rng: np.random.Generator,
    patient: bool = True,
) -> Record:
    """As `score`, with every step kept. The `policy` may be anything that has a `step`."""
    if not (kernel := compiled(system, policy)):
        return in_python(system, policy, scenarios, rng)
    scenarios = completed(system, scenarios, rng)
    costs, constraints = ("cost_rate", "final_cost"), ("constraint", "constraint_at_end")
    found = kernel.run(scenarios, (*_FLAGS, *costs, *constraints, "action", "reached"))
    columns = {name: found[name][..., 0] > 0 for name in _FLAGS}
    columns |= {name: found[name][..., 0] for name in costs} | {it: found[it] for it in constraints}
    alive, agents = columns["alive"], len(system.action_sizes)
    columns |= {it: found.get(it, np.zeros_like(alive)) for it in ("truncated", "out_of_bounds")}
    columns["action"] = found["action"].reshape(*alive.shape, agents, -1).astype(np.float32)
    columns["dt"], columns["physics"] = scenarios.intervals.T * alive, found["reached"]
    settle_finals(system, columns)
    if patient and (left := np.asarray(columns["unstable"].any(0))).any():
        again = in_python(system, policy, scenarios[left], rng)
        for name in (it.name for it in fields(Record) if it.init):
            values = getattr(again, name)[name == "physics" :]
            lasting = name in ("physics", *constraints)
            columns[name][len(values) :, left] = values[-1] if lasting else 0
            columns[name][: len(values), left] = values
    steps = columns["alive"].any(1).sum()
    columns = {name: values[:steps] for name, values in columns.items()}
    columns["physics"] = np.concatenate([scenarios.physics[None], columns["physics"]])
    result = Record(**columns)
    result.actuators = scenarios.actuators
    return result


def evaluation_episodes(system: System, controller: Controller, count: int, seed: int) -> Record:
    """The same count and seed give every controller the same starts and clocks."""
    rng = np.random.default_rng([EVALUATION, seed])
    return record(system, controller, draw_scenarios(system.held_out(), count, rng), rng)
