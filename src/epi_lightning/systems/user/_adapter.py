"""What a user's ODE and MuJoCo model share: named constraints, and a view for each agent."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from epi_lightning._errors import ConfigError
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._gradients import differentiable


def as_input(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32))


def torch_generator(rng: np.random.Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**63)))


class UserSystem(UserCode, System):
    config: UserTaskConfig

    def limits(self, method: str, count: int, result: Any) -> Tensor:
        """What a method of constraints returned, as [count, k]."""
        joined = self.components(method, count, result)
        values = self.shaped(method, joined, (count,), (count, "k")).reshape(count, -1)
        if not values.shape[1]:
            raise ConfigError(f"{self.label(method)} returned no constraint")
        return values

    def keys_of(self, method: str, count: int, result: Any) -> tuple[str, ...]:
        """A name for each column, if the result is a dict."""
        if not isinstance(result, dict):
            return ()
        widths = (self.components(method, count, [part]).shape[1] for part in result.values())
        return tuple(
            f"{name}[{index}]" if width > 1 else str(name)
            for name, width in zip(result, widths, strict=True)
            for index in range(width)
        )

    def as_constraints(self, count: int, result: Any) -> Tensor:
        """What `c` returned as [count, k]. A dict gives the constraints their names."""
        values = self.limits("c", count, result)
        self.constraint_names = self.constraint_names or self.keys_of("c", count, result)
        return values

    def name_constraints(self) -> None:
        """`constraint_names` replaces the keys of c, unless it only lists them in another order."""
        given = self.names("constraint_names", self.constraints)
        if given and set(given) != set(self.constraint_names):
            self.constraint_names = given

    def on_cpu(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """Apply a function of CPU batches [n, size] to tensors [..., size] on any device."""
        result = function(
            *(tensor.reshape(-1, tensor.shape[-1]).float().cpu() for tensor in inputs)
        )
        return result.reshape(*inputs[0].shape[:-1], *result.shape[1:]).to(inputs[0].device).float()

    def padded(self, count: int, views: Any) -> Tensor:
        """What `observe` returned as [count, agents, size]. A list has a view for each agent."""
        agents = len(self.action_sizes)
        if not isinstance(views, (list, tuple)):
            return self.shaped("observe", views, (count, agents, "size"))
        if len(views) != agents:
            raise ConfigError(
                f"{self.label('observe')} returned {len(views)} observations for {agents} agents"
            )
        views = [self.components("observe", count, view) for view in views]
        views = [self.shaped("observe", it, (count, "size"), (count,)) for it in views]
        dtype = max((view.dtype for view in views), key=lambda it: it.itemsize)
        columns = [view.reshape(count, -1).T.to(dtype) for view in views]
        self.observation_sizes = tuple(map(len, columns))
        return pad_sequence(columns).permute(2, 1, 0)

    def require_differentiable_observations(self, state: Tensor) -> None:
        self.observe(state)
        if not differentiable(self.observe, state, partly=True):
            raise ConfigError(f"{self.label('observe')} must be written in torch operations on x")

    def unpadded(self, action: Tensor) -> Tensor:
        """The user's u, from a flat joint action in which every agent has the same width."""
        width = max(self.action_sizes)
        used = torch.arange(width) < torch.tensor(self.action_sizes)[:, None]
        return action[..., used.flatten()]
