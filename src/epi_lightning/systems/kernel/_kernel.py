"""Runs scenarios of one system in its compiled closed loop."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from epi_lightning._actors import Actors
from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import Actuators
from epi_lightning.systems.core._clocks import told_intervals
from epi_lightning.systems.core._noise import most_pieces, split_noise
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._closed_loop import ClosedLoop, Shape
from epi_lightning.systems.kernel._plant import Plant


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
            found = loop.run(self.actors, inputs, {*wanted, "ever_unstable"}, threads)
            if self.plant.stiff or not found["ever_unstable"].any():
                return found
            # Implicit steps follow only where explicit ones gave up, so no other episode changes.
            self.plant.stiff = True

    def loop(self, physics: np.ndarray) -> ClosedLoop:
        system, plant = self.system, self.plant
        shape = Shape(
            self.actors.architecture,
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
