"""What both kinds of FMU share as a task. The equations of either stand in for an ODE's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning._problem import Problem
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.fmu._equations import FMUEquations
from epi_lightning.systems.fmu._pool import Pool
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.fmu._wiring import Wiring
from epi_lightning.systems.ode._task import ODE
from epi_lightning.systems.user._declarations import deviations

_TRIAL_DECISIONS = 3


class _Calm(np.random.Generator):
    """For a trial without disturbances."""

    def standard_normal(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return np.zeros(size)


class FMU(ODE):
    kind = "fmu"
    public = FMUSystem
    equations: FMUEquations
    equations_class: type[FMUEquations]
    graph = "an FMU is compiled code"

    def __init__(self, config: UserTaskConfig, user: Any, wiring: Wiring) -> None:
        self.wiring, self.pools = wiring, list[Pool]()
        try:
            super().__init__(config, user)
        except BaseException:
            self.close()
            raise

    def _read_equations(self) -> FMUEquations:
        equations = self.equations_class(self.user, self.wiring)
        equations.connect(self.pools)
        return equations

    def _describe(self) -> None:
        """The sensors' errors are on the outputs, which need not be components of the state."""
        super()._describe()
        label, outputs = self.equations.label("sensor_noise"), self.wiring.outputs
        declared = getattr(self.user, "sensor_noise", None)
        for name in declared if isinstance(declared, Mapping) else ():
            self.wiring.output("sensor_noise", name)
        noise, labels = deviations(label, declared, list(outputs)), self._output_labels
        self.layout.noisy, self.layout.sensor_noise = np.flatnonzero(noise), noise[noise > 0]
        self.noisy_sensors = bool(noise.any())
        self.sensor_noise = tuple((labels[it], float(noise[it])) for it in self.layout.noisy)
        views = self.equations.views
        self.observation_sizes, width = tuple(map(len, views)), max(map(len, views))
        self._views = np.array([it + [len(outputs)] * (width - len(it)) for it in views])

    @property
    def _output_labels(self) -> list[str]:
        return [it.label for it in self.wiring.outputs.values()]

    def as_learned(self, whole: Problem) -> Problem:
        labels = [*self._output_labels, ""]
        return replace(whole, observation_names=tuple(labels[it] for it in self._views.flat))

    @torch.no_grad()
    def _seen(self, physics: np.ndarray) -> np.ndarray:
        outputs = self.equations.columns("observe", self.rows.given(torch.from_numpy(physics)))
        padded = np.zeros((len(physics), outputs.shape[1] + 1))
        padded[:, :-1] = outputs.numpy()
        padded[:, self.layout.noisy] += physics[:, self.layout.known :]
        return padded.take(self._views, 1)

    def _require_separate_instances(self) -> None:
        """An episode must go the same way alone as beside another."""
        u = self.controls.random(2, np.random.default_rng(0))
        starts, ends = self.start(2, np.random.default_rng(0)), []
        dt = np.full(2, self.tick or self.config.clock.mean_interval)
        for count in (2, 1):
            self.pools[0].forget()
            physics, rng = starts[:count], _Calm(np.random.PCG64(0))
            for _ in range(_TRIAL_DECISIONS):
                physics = self._carry(physics, u[:count], dt[:count], rng).physics
            ends.append(physics[0, : self.size] - starts[0, : self.size])
        if not np.allclose(ends[0], ends[1], rtol=1e-3, atol=0, equal_nan=True):
            raise ConfigError(
                f"an episode of {self.wiring.model.name} does not repeat itself. Either its "
                "instances share memory, and its description must say "
                "canBeInstantiatedOnlyOncePerProcess, or a reset does not restore all of it."
            )

    def close(self) -> None:
        for pool in self.pools:
            pool.close()
