"""An algorithm's optimisers: their schedule, and steps that all ranks take alike."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from epi_lightning._distributed import mean_over_ranks, world_size
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.networks._soap import SOAP

# Scalars by tag. Tags that start with "episode/" hold series [steps, episodes, ...].
Diagnostics = dict[str, Any]
# Yields one loss for each step of its optimiser, and returns its diagnostics.
Losses = Generator[Tensor, None, Diagnostics]

_DAMPING = 0.5  # of a move that momentum carries on


class Descent:
    """Averages gradients itself: DistributedDataParallel cannot follow several backward passes.

    A step whose loss or gradient is not finite is refused, as is the rest of its iteration.
    """

    def __init__(self, config: AlgorithmConfig) -> None:
        self._config = config
        self._first_rates: dict[str, float] = {}
        self.optimisers: dict[str, Optimizer] = {}
        self.fault: str | None = None  # what was not finite in this iteration
        # A Trainer replaces these two, so that its hooks and its profiler see every step.
        self.backward: Callable[..., Any] = Tensor.backward
        self.apply: Callable[[Optimizer], Any] = _plain_step

    def add(self, name: str, trained: nn.Module | Iterable[nn.Parameter], rate: float) -> None:
        parameters = trained.parameters() if isinstance(trained, nn.Module) else trained
        free = [parameter for parameter in parameters if parameter.requires_grad]
        if not free:
            raise ValueError(f"the optimiser '{name}' was given nothing that can be trained")
        if self._config.optimiser == "soap":
            self.optimisers[name] = SOAP(free, rate)
        else:
            self.optimisers[name] = torch.optim.Adam(free, rate, fused=True)
        self._first_rates[name] = rate

    def begin_iteration(self, progress: float) -> None:
        self.fault = None
        floor = self._config.final_rate
        factor = floor + (1 - floor) * (1 + math.cos(math.pi * progress)) / 2
        for name, optimiser in self.optimisers.items():
            optimiser.param_groups[0]["lr"] = factor * self._first_rates[name]

    def step(self, losses: Mapping[str, Tensor]) -> None:
        """One step of each named optimiser on the mean of the ranks' losses, in one reduction."""
        if self.fault:
            return
        gradients = {name: self._gradients(name, loss) for name, loss in losses.items()}
        flats = [
            torch.cat([loss.detach().reshape(1), *map(torch.ravel, gradients[name])])
            for name, loss in losses.items()
        ]
        if world_size() > 1:
            flats = list(mean_over_ranks(torch.cat(flats)).split(list(map(len, flats))))
        norms = [float(torch.linalg.vector_norm(flat[1:])) for flat in flats]
        for name, flat, norm in zip(losses, flats, norms, strict=True):
            if not (math.isfinite(flat[0]) and math.isfinite(norm)):
                self.fault = f"{name} {'gradient' if math.isfinite(flat[0]) else 'loss'}"
                return
        longest = self._config.max_gradient_norm
        for name, flat, norm in zip(losses, flats, norms, strict=True):
            if world_size() > 1 or norm > longest:
                shortened = flat[1:] * min(1.0, longest / max(norm, 1e-30))
                parts = shortened.split([gradient.numel() for gradient in gradients[name]])
                for gradient, part in zip(gradients[name], parts, strict=True):
                    gradient.copy_(part.view(gradient.shape))
            self.apply(self.optimisers[name])

    def together(self, **running: Losses) -> Diagnostics:
        """Step the named optimisers side by side. None may use another's weights."""
        report: Diagnostics = {}
        while running:
            losses = {}
            for name, steps in running.items():
                try:
                    losses[name] = next(steps)
                except StopIteration as end:
                    report |= end.value
            if losses:
                self.step(losses)
            running = {name: running[name] for name in losses}
        return report

    @contextmanager
    def carried(self, name: str, momentum: float) -> Iterator[None]:
        """Nesterov's momentum on the whole of what the optimiser's steps within have moved.

        What swings to and fro between iterations is damped, and a steady drift is sped up.
        """
        optimiser = self.optimisers[name]
        parameters = optimiser.param_groups[0]["params"] if momentum else []
        before = [it.detach().clone() for it in parameters]
        yield
        for parameter, old in zip(parameters, before, strict=True):
            if (state := optimiser.state.get(parameter)) and not self.fault:
                moved = parameter.detach() - old
                state["velocity"] = moved + momentum * state.get("velocity", 0.0)
                with torch.no_grad():
                    parameter.copy_(old + _DAMPING * (moved + momentum * state["velocity"]))

    def halt(self, name: str) -> None:
        """Drop that momentum. The optimiser keeps its scales, without which a step is wild."""
        for state in self.optimisers[name].state.values():
            state.pop("velocity", None)

    def _gradients(self, name: str, loss: Tensor) -> list[Tensor]:
        parameters = self.optimisers[name].param_groups[0]["params"]
        for parameter in parameters:
            parameter.grad = None
        self.backward(loss, inputs=parameters)
        return [parameter.grad for parameter in parameters if parameter.grad is not None]


def _plain_step(optimiser: Optimizer) -> None:
    optimiser.step()
