"""The plant that the optimum is of, and the systems that have none."""

import copy
from dataclasses import replace

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._problem import Scenarios
from epi_lightning.config.schema._tasks import NoiseConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.graph._trace import Untraceable
from epi_lightning.systems.ode._task import ODE


def _left_out(system: ODE) -> list[str]:
    """What the policy meets and the ideal plant lacks."""
    config = system.config
    present = {
        "control levels": system.control_levels,
        "delay": config.delay_range != (0, 0),
        "actuator gain": config.gain_range != (1, 1),
        "sensor noise": system.noisy_sensors,
        "disturbances": system.layout.disturbance.any(),
        "process noise": config.noise.variance > 0,
    }
    return [name for name, is_present in present.items() if is_present]


def _described(system: System) -> str:
    if system.kind == "mujoco" or system.config.family == "locomotion":
        return "a MuJoCo model"
    words = {"team": "a team of like agents", "environment": "an existing environment"}
    words["discrete"] = "a discrete-time model"
    return words.get(system.kind, "a built-in task with a simulator of its own")


def _equations(system: ODE) -> dict[str, ca.Function]:
    if "succeeded" in system.equations:
        raise ConfigError(
            "the optimum cannot be found for a system with `succeeded`, since the solver needs to "
            "know when an episode ends. State the aim as a final_constraint or a final_cost."
        )
    try:
        if isinstance(graph := system.graph, str):
            raise Untraceable(graph)
        ends = [name for name in ("final_cost", "final_constraint") if name in system.equations]
        return {"f": graph.f, "l": graph.l, "c": graph.c} | {it: graph.traced(it) for it in ends}
    except Untraceable as refusal:
        raise ConfigError(
            f"the optimum needs the equations as a graph, and this system has none: {refusal}"
        ) from None


class IdealPlant(ODE):
    """The user's own code, less what is `left_out`. A controller sees the whole row of physics."""

    def __init__(self, system: System) -> None:
        if not isinstance(system, ODE) or system.kind == "discrete":
            raise ConfigError(
                f"the optimum needs the equations of an ODESystem, and this is {_described(system)}"
            )
        self.functions, self.left_out = _equations(system), _left_out(system)
        vars(self).update(vars(system))
        self.control_levels = ()
        self.config = replace(system.config, delay=0.0, actuator_gain=1.0, noise=NoiseConfig())
        self.layout = copy.copy(system.layout)
        self.layout.disturbance = np.zeros_like(system.layout.disturbance)
        self.rows = replace(system.rows, layout=self.layout)
        self.simulator = replace(system.simulator, rows=self.rows, graph=None)

    def sense(self, physics: np.ndarray) -> tuple[Tensor, Tensor]:
        row = torch.from_numpy(physics.copy())
        return row, row

    def first_actions(self, scenarios: Scenarios) -> np.ndarray:
        """[n, controls] in [-1, 1]: what acted before the start."""
        controls = self.controls
        u = scenarios.physics[:, self.layout.acting] if self.layout.held else controls.first
        return np.broadcast_to(
            self._as_action(u - controls.centre), (len(scenarios), controls.count)
        )

    def allowed_changes(self, scenarios: Scenarios) -> np.ndarray:
        """[(least, greatest), n, steps, controls], of the action at each decision."""
        rates, clock, dt = self.controls.rates, self.config.clock, scenarios.intervals
        if rates is None:
            rates = np.tile([-np.inf, np.inf], (self.controls.count, 1))
        first = dt[:, 0] if clock.announced else np.full(len(dt), clock.mean_interval)
        return self._as_action(rates.T)[:, None, None] * np.c_[first, dt[:, :-1]][..., None]

    def _as_action(self, change: np.ndarray) -> np.ndarray:
        return change / np.where(self.controls.half_range > 0, self.controls.half_range, 1.0)
