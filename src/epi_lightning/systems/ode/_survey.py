"""Episodes of random controls, which give a plant's scales and states to test its methods on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.integration._flow import Scales
from epi_lightning.systems.ode._controls import Controls
from epi_lightning.systems.ode._events import Events
from epi_lightning.systems.ode._simulator import Simulator

_STEPS, _SAMPLES = 100, 128
_EFFORT = 5000  # steps of the integrator, after which a hard plant is surveyed no further


def random_controls(
    controls: Controls, clock: ClockConfig, count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each decision's controls, which are often held over from the last, and its intervals."""
    intervals, u = draw_intervals(clock, count, rng).T[:_STEPS], controls.random(count, rng)
    for dt in intervals:
        u = np.where(rng.random((count, 1)) < 0.3, controls.random(count, rng), u)
        yield u, dt


def survey(
    simulator: Simulator, physics: np.ndarray, clock: ClockConfig
) -> tuple[Simulator, np.ndarray]:
    """The simulator, fitted to episodes that start from `physics`, and the rows that they visit."""
    rng, count, rows = np.random.default_rng(1), len(physics), simulator.rows
    layout, integrator = rows.layout, simulator.integrator
    decisions = list(random_controls(rows.controls, clock, count, rng))
    intervals = np.stack([dt for _, dt in decisions])
    path, attempts, alive, effort = [physics], [], np.ones(count, dtype=bool), 0.0
    for u, dt in decisions:
        physics = layout.receiving(physics.copy(), u, alive)
        physics[alive], flow = simulator.flow(physics[alive], u[alive], dt[alive], rng)
        path.append(physics)
        attempts.append(np.median(flow.attempts))
        effort += flow.attempts.max()
        alive[alive] = ~(flow.diverged | rows.flag("terminated", physics[alive]))
        if len(path) in (2, 8):
            scales = Scales.of(np.stack(path)[..., : layout.size])
            budget = 1000 + 50 * max(attempts) * intervals.max() / intervals[0].mean()
            integrator = replace(integrator, scales=scales, budget=budget)
            simulator = replace(simulator, integrator=integrator)
        if not alive.any() or effort > _EFFORT:
            break
    scales = Scales.of(np.stack(path)[..., : layout.size])
    visited = np.concatenate(path)
    events = Events(rows, visited, clock, integrator.max_step)
    simulator = replace(simulator, integrator=replace(integrator, scales=scales), events=events)
    if layout.disturbance.any():
        some, dt = rng.choice(visited, _SAMPLES), rng.choice(intervals.ravel(), _SAMPLES)
        simulator.residual(some, rows.controls.random(_SAMPLES, rng), dt)
        simulator = replace(simulator, halvings=max(simulator.needs))
    return simulator, visited
