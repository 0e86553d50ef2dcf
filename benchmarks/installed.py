"""The example plants as they are installed, for risk.py and mixes.py.

Controls arrive up to the shortest interval late, gains are up to 5% off, sensors are noisy, and
the coming interval is not known.
"""

from pathlib import Path

import numpy as np
import torch
from plants import SUBSTEPS, Simulator, columns

GAINS = 0.95, 1.05
# About 5% of each component's deviation along an episode.
NOISE = {
    "van_der_pol": [0.005, 0.02],
    "tanks": [0.03, 0.06, 0.03, 0.03],
    "reactor": [0.005, 0.2],
    "buck": [0.04, 0.04, 0.05],
    "platoon": [0.3, 0.1, 0.04, 0.2, 0.1, 0.03, 0.1, 0.2, 0.02, 0],
    "quadrotor": [0.07, 0.01, 0.01, 0.07, 0.03, 0.05],
    "overtake": [1.0, 0.05, 0.003, 0.02],
    "unicycles": [
        *(0.06, 0.006, 0.01, 0.03, 0.06, 0.007, 0.02, 0.03),
        *(0.006, 0.06, 0.01, 0.03, 0.006, 0.06, 0.01, 0.03),
    ],
}
_NOISY_CLASS = """from epi_lightning.config.plugins._classes import import_class


class Noisy(import_class({name!r})):
    sensor_noise = {noise}
"""


class Installed(Simulator):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.noise = np.array(NOISE[name])

    def run(
        self, policy: torch.nn.Module, state: torch.Tensor, rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        count, clock = len(state), self.clock
        delay = torch.from_numpy(rng.uniform(0, clock.low, count))
        gain = torch.from_numpy(rng.uniform(*GAINS, (count, sum(self.plant.action_sizes))))
        cost, safe = torch.zeros(count).double(), torch.ones(count, dtype=torch.bool)
        dt, memory, acting = torch.full((count,), (clock.low + clock.high) / 2), None, None
        for _ in range(clock.steps):
            measured = state + torch.from_numpy(self.noise * rng.standard_normal(state.shape))
            action, memory = policy.step(measured[:, self.views(state)], dt, memory)
            sent = gain * self.low.lerp(self.high, (action.flatten(1).double() + 1) / 2)
            dt = torch.from_numpy(rng.uniform(clock.low, clock.high, count))
            for u, span in ((sent if acting is None else acting, delay), (sent, dt - delay)):
                for _ in range(SUBSTEPS):
                    state, cost = self.step(state, cost, u, span / SUBSTEPS)
                    safe &= (columns(self.plant.c(state)) <= 0).all(-1)
            acting = sent
        return cost, safe


def installation(name: str, folder: Path) -> list[str]:
    """The overrides. They name a file in `folder`."""
    plant, source = Simulator(name), folder / "noisy.py"
    source.write_text(_NOISY_CLASS.format(name=plant.name, noise=dict(enumerate(NOISE[name]))))
    return [
        f"task.name={source}:Noisy",
        f"task.delay=[0,{plant.clock.low}]",
        f"task.actuator_gain=[{GAINS[0]},{GAINS[1]}]",
        "task.clock.announced=false",
        "algorithm.memory=true",
    ]
