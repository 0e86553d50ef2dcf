"""One interval of a batch of episodes: this package's integrator against SciPy's on the same f.

SciPy is given the batch as one system, with its Jacobian's pattern where it takes one.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import solve_ivp
from torch import Tensor

from epi_lightning import ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.integration._integrator import ROUGH_TOLERANCE
from epi_lightning.systems.ode._task import ODE

EPISODES = 64


class Plant(ODESystem):
    action_sizes = (1,)

    def l(self, x: Tensor, u: Tensor) -> Tensor:
        return x[:, 0]

    def c(self, x: Tensor) -> Tensor:
        return x[:, 0] - 10


class Pendulum(Plant):
    start_bounds, dt, repeats, methods = ((-3, 3), (-2, 2)), 0.05, 100, ("RK45",)

    def f(self, x: Tensor, u: Tensor) -> list[Tensor]:
        return [x[:, 1], 5 * u[:, 0] - 9.81 * x[:, 0].sin()]


class Robertson(Plant):
    start_bounds, dt, repeats, methods = ((0.9, 1), 0, 0), 1e4, 1, ("LSODA", "BDF")

    def f(self, x: Tensor, u: Tensor) -> list[Tensor]:
        slow = (0.04 + 0.01 * u[:, 0]) * x[:, 0] - 1e4 * x[:, 1] * x[:, 2]
        fast = 3e7 * x[:, 1].square()
        return [-slow, slow - fast, fast]


class VanDerPol(Plant):
    start_bounds, dt, repeats, methods = ((1.1, 2), 0), 100.0, 1, ("LSODA", "BDF")

    def f(self, x: Tensor, u: Tensor) -> list[Tensor]:
        return [x[:, 1], 1000 * (1 - x[:, 0].square()) * x[:, 1] - x[:, 0] + 0.1 * u[:, 0]]


def milliseconds(repeats: int, function: Callable, *arguments: object) -> float:
    started = time.process_time()
    for _ in range(repeats):
        function(*arguments)
    return 1e3 * (time.process_time() - started) / repeats


def with_scipy(
    plant: Plant, method: str, start: np.ndarray, action: np.ndarray, floor: np.ndarray
) -> None:
    u, size = torch.from_numpy(action[:, 0]), start.shape[1]
    options = {
        "RK45": {"first_step": plant.dt},
        "LSODA": {"lband": size - 1, "uband": size - 1},
        "BDF": {"jac_sparsity": sparse.block_diag([np.ones((size, size))] * len(start))}
        if method == "BDF"
        else {},
    }[method]

    def rate(_: float, y: np.ndarray) -> np.ndarray:
        return torch.stack(plant.f(torch.tensor(y).view(start.shape), u), -1).numpy().ravel()

    atol = 5e-5 * np.tile(floor, len(start))
    solve_ivp(rate, (0, plant.dt), start.ravel(), method, rtol=5e-5, atol=atol, **options)


def main() -> None:
    rng = np.random.default_rng(0)
    for plant in (Pendulum(), Robertson(), VanDerPol()):
        clock = ClockConfig(kind="fixed", dt=plant.dt, duration=8 * plant.dt)
        system = ODE(UserTaskConfig(clock=clock), plant)
        start, action = system.start(EPISODES, rng), rng.uniform(-1, 1, (EPISODES, 1, 1))
        dt, floor = np.full(EPISODES, plant.dt), system.simulator.integrator.scales.floor
        spent, arguments = {}, (start, action, dt, rng)
        for label, ours in (("own code", system), ("graph", system.traced(5e-5))):
            ours.advance(*arguments)  # the first call builds the graph's steps
            spent[label] = milliseconds(plant.repeats, ours.advance, *arguments)
        rough = replace(system.simulator.integrator, tolerance=ROUGH_TOLERANCE)
        for label, ours in (
            ("own code", system.with_integrator(rough)),
            ("graph", system.for_training()),
        ):
            ours.advance(*arguments)
            spent[f"{label} in training"] = milliseconds(plant.repeats, ours.advance, *arguments)
        for method in plant.methods:
            spent[method] = milliseconds(
                plant.repeats, with_scipy, plant, method, start, action, floor
            )
        print(
            type(plant).__name__, *(f"{name} {ms:.1f} ms" for name, ms in spent.items()), sep=", "
        )


if __name__ == "__main__":
    main()
