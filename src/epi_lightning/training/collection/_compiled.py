"""A batch's decisions from the compiled closed loop, laid out as the collector's own loop would."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import Actuators
from epi_lightning.systems.core._clocks import told_intervals
from epi_lightning.systems.core._draws import completed
from epi_lightning.systems.core._episodes import draw_scenarios

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._kernel import Kernel

_OF_A_STEP = (
    *("alive", "observation", "mean", "action", "reached", "cost_rate", "final_cost"),
    *("constraint", "constraint_at_end", "terminated", "succeeded", "captured", "unstable"),
)
_MOST_UNFINISHED = 0.1  # of the episodes. More may be a plant that needs the general integrator.

Columns = dict[str, np.ndarray]  # [steps, episodes, size]
Noise = Callable[[int, int], np.ndarray]  # for so many steps and episodes, on the flat actions


def _run(kernel: "Kernel", scenarios: Scenarios, **more: np.ndarray) -> tuple[Columns, np.ndarray]:
    """With each episode's last memory."""
    system, kind, dt = kernel.system, kernel.actors.architecture, scenarios.intervals.T
    late = not system.config.has_ideal_actuators
    wanted = *_OF_A_STEP, *("seen",) * bool(kind.filters), *("window",) * kind.limits_rates
    found = kernel.run(
        scenarios, (*wanted, *("applied", "shares") * late, "last_memory"), 1, **more
    )
    del found["ever_unstable"]
    given = told_intervals(system.config.clock, np.vstack([dt, dt[-1:]]))[..., None]
    found |= {"held_for": dt[..., None], "dt": given[:-1], "next_dt": given[1:]}
    found["step"] = np.broadcast_to(np.arange(len(dt))[:, None, None], given[1:].shape)
    found["physics"] = np.concatenate([scenarios.physics[None], found["reached"][:-1]])
    found["exploration"] = more["exploration"]
    if late:
        assert scenarios.actuators is not None
        gain = Actuators(system, scenarios.actuators).gain
        found["gain"] = np.broadcast_to(gain.reshape(len(gain), -1), found["applied"].shape)
    return found, found.pop("last_memory")


def compiled_decisions(
    kernel: "Kernel",
    scenarios: Scenarios,
    memory: np.ndarray,
    mid_episode: np.ndarray,
    calm: int,
    noise: Noise,
    rng: np.random.Generator,
) -> tuple[Columns, np.ndarray] | None:
    """After an early end a row goes on from a fresh start. The first `calm` get no `noise`.

    None if the graph cannot be relied on for this batch.
    """
    system, (count, steps) = kernel.system, scenarios.intervals.shape
    kernel = replace(kernel, actors=replace(kernel.actors, leap=np.inf))  # as `explore` has it
    exploration, waits = (
        noise(steps, count),
        ~mid_episode[:, None] & system.declares_initial_control,
    )
    exploration[:, :calm] = 0
    columns, memory = _run(
        kernel, scenarios, exploration=exploration, memory=memory, waits_at_first=waits
    )
    if columns["unstable"].any(0).mean() > _MOST_UNFINISHED:
        return None
    filled = columns["alive"].sum((0, 2)).astype(int)
    if len(short := np.flatnonzero(filled < steps)):
        columns, memory[short] = {name: it.copy() for name, it in columns.items()}, 0
    while len(short := np.flatnonzero(filled < steps)):
        fresh = completed(system, draw_scenarios(system, len(short), rng).cut(steps), rng)
        more, _ = _run(kernel, fresh, exploration=noise(steps, len(short)))
        taken = np.minimum(more["alive"].sum((0, 2)).astype(int), steps - filled[short])
        step, episode = np.nonzero(np.arange(steps)[:, None] < taken)
        for name, values in columns.items():
            values[filled[short][episode] + step, short[episode]] = more[name][step, episode]
        filled[short] += taken
    return columns, memory
