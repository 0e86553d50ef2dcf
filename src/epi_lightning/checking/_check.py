"""Tests a system before it is trained on, and explains what it finds."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning._problem import Problem
from epi_lightning.certificate._bound import least_risk, risk_bound
from epi_lightning.certificate._risk import CONFIDENCE
from epi_lightning.checking._episodes import finiteness, random_episodes, safety
from epi_lightning.checking._equations import of_the_equations
from epi_lightning.checking._finding import Finding
from epi_lightning.checking._installation import installation
from epi_lightning.checking._simulation import repeatability, splitting
from epi_lightning.config._load import Overrides, log_warnings, read_draft
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._tasks import LONG_RUN
from epi_lightning.systems.controllers._controller import guarded_controller
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._system import System
from epi_lightning.systems.core._verdict import early_ends
from epi_lightning.systems.ode._task import ODE
from epi_lightning.tasks._settings import with_system


def check(
    config: str | Path | Mapping[str, Any], overrides: Overrides = ()
) -> list[dict[str, str]]:
    """Findings on a config's task: each a `level` (ok, warning, error), `topic` and `message`."""
    draft, findings = read_draft(config, overrides), list[Finding]()
    try:
        with np.errstate(all="ignore"), ExitStack() as stack:
            settings, system = with_system(draft, threads=1)
            stack.callback(system.close)
            log_warnings(settings.load_warnings)
            system.config.noise.variance = 0.0
            findings.extend(_examine(system, settings.algorithm))
    except ConfigError as error:
        findings.append(("error", "shapes" if "shape" in str(error) else "definition", str(error)))
    return [dict(zip(("level", "topic", "message"), row, strict=True)) for row in findings]


def _data(system: System, task: Problem) -> Iterator[Finding]:
    for windows in system.signals.windows(system.config.clock) if system.signals else ():
        yield "ok", "data", windows.sentence()
    if (count := system.independent_windows(LONG_RUN if task.endless else 1)) is not None:
        least = risk_bound(0, count, CONFIDENCE)
        yield (
            "warning" if least > least_risk(count, CONFIDENCE) else "ok",
            "data",
            f"{count:,} held-out windows do not overlap, so no certificate can show a risk under "
            f"{least:.2g}. If the data is all that can happen, give its series held_out=0.",
        )


def _examine(system: System, algorithm: AlgorithmConfig) -> Iterator[Finding]:
    task, count = problem_of(system), len(system.action_sizes)
    agents = "1 agent" if count == 1 else f"{count} agents"
    if task.team:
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
    yield from _data(system, task)
    if controller := guarded_controller(system):
        how = "all episodes at once" if controller.is_batched else "one episode at a time"
        yield "ok", "controller", f"{controller.label} gives controls that fit, for {how}."
    record = random_episodes(system)
    for reason in system.unresolved:
        yield "warning", "certificate", f"`verify` will give no certificate. {reason}"
    yield (finite := finiteness(system, record))
    if finite[0] != "error":
        if sentence := early_ends(system, record):
            # Random actions may topple what a policy can hold, but not every one at the first step.
            yield "error" if record.terminated[0].all() else "warning", "ends", sentence
        yield from safety(system, task, record)
        yield repeatability(system)
        yield splitting(system, task, record)
        offered = {"c": task.differentiable_constraint}
        if isinstance(system, ODE):
            offered |= {"f": task.offers_dynamics, "l": task.offers_cost}
            yield from of_the_equations(system, task, record)
        for it in (name for name in offered if not offered[name]):
            yield "ok", "gradient", f"{it} has no gradient to take, so it will be learned."
        yield from installation(system, task, record, algorithm)
