"""Runs scenarios of one system in its compiled closed loop."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch

from epi_lightning._actors import Actors
from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import Actuators
from epi_lightning.systems.core._clocks import told_intervals
from epi_lightning.systems.core._episodes import Bounds, Controller, on_the_cpu
from epi_lightning.systems.core._noise import most_pieces, split_noise
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._closed_loop import ClosedLoop, Shape
from epi_lightning.systems.kernel._plant import Plant

Arrays = dict[str, np.ndarray]


@dataclass
class Kernel:
    system: System
    plant: Plant
    actors: Actors

    def run(
        self, scenarios: Scenarios, wanted: Collection[str], threads: int = 1, **more: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The `wanted` results of `ClosedLoop`, and `ever_unstable`. `more` are further inputs.

        The scenarios must hold all their draws.
        """
        inputs = self._inputs(scenarios) | more
        while True:
            loop = self.loop(scenarios.physics)
            found = self._once(loop, inputs, {*wanted, "ever_unstable"}, threads)
            if self.plant.stiff or not found["ever_unstable"].any():
                return found
            # Implicit steps follow only where explicit ones gave up, so no other episode changes.
            self.plant.stiff = True

    def _once(self, loop: ClosedLoop, inputs: Arrays, wanted: set[str], threads: int) -> Arrays:
        return loop.run(self.actors, inputs, wanted, threads)

    def loop(self, physics: np.ndarray) -> ClosedLoop:
        system, plant = self.system, self.plant
        shape = Shape(
            getattr(self.actors, "architecture", None),
            system.action_sizes,
            physics.shape[1],
            len(system.sensor_noise),
            tuple(system.shaken_columns(physics)),
            0 if system.config.has_ideal_actuators else most_pieces(system),
            system.disturbance_draws,
            plant.stiff,
        )
        if shape not in plant.loops:
            plant.loops[shape] = ClosedLoop(plant, shape)
        return plant.loops[shape]

    def _inputs(self, scenarios: Scenarios) -> dict[str, np.ndarray]:
        system, config, dt = self.system, self.system.config, scenarios.intervals.T
        each_step = {"dt": dt, "given_dt": told_intervals(config.clock, dt)}
        if (times := self.plant.decision_times(scenarios.physics, dt)) is not None:
            each_step["time"] = times
        inputs = {name: it[..., None] for name, it in each_step.items()}
        inputs["physics"] = scenarios.physics
        if system.signals:
            inputs["signals"] = system.signals.changes(scenarios.physics, dt.sum(0))
        if scenarios.noise is not None:
            parts = split_noise(system, scenarios.physics, scenarios.noise.swapaxes(0, 1))
            parts[1] = parts[1] * config.noise.deviation(inputs["dt"])
            inputs |= zip(("sensors", "shakes", "disturbances"), parts, strict=True)
        if not config.has_ideal_actuators:
            assert scenarios.actuators is not None
            actuators, count = Actuators(system, scenarios.actuators), len(scenarios)
            for name in ("delay", "gain", "waits_at_first"):
                inputs[name] = getattr(actuators, name).reshape(count, -1)
            for name in ("zero", "initial"):
                inputs[name] = np.tile(getattr(actuators, name).ravel(), (count, 1))
        return inputs


class Stepwise(Kernel):
    """The plant is compiled, and a policy's own code decides for all episodes at each step."""

    def __init__(self, system: System, plant: Plant, policy: Controller) -> None:
        super().__init__(system, plant, None)  # type: ignore[arg-type]
        self._policy = policy

    @torch.no_grad()
    def _once(self, loop: ClosedLoop, inputs: Arrays, wanted: set[str], threads: int) -> Arrays:
        """With each step's `out_of_bounds`."""
        system, dt, given_dt = self.system, inputs["dt"][..., 0], inputs["given_dt"][..., 0]
        act, bounds = on_the_cpu(self._policy), Bounds(system, dt.shape[1], limiting=False)
        out_of_bounds = np.zeros(dt.shape, dtype=bool)

        def decide(step: int, physics: np.ndarray) -> np.ndarray:
            seen = system.sense(np.ascontiguousarray(physics))[1]
            if "misreading" in inputs:
                seen = seen + torch.from_numpy(inputs["misreading"][step]).reshape(seen.shape)
            asked = act(seen, torch.from_numpy(given_dt[step]).float()).numpy()
            first = np.full(len(asked), not step)
            action, out_of_bounds[step] = bounds.apply(asked, first, given_dt[step], dt[step])
            return action

        found = loop.run(decide, inputs, {*wanted, "alive"})
        return found | {"out_of_bounds": out_of_bounds & (found["alive"][..., 0] > 0)}
