"""The LightningModule that every algorithm is."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from lightning import LightningModule
from torch import Tensor, nn

from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._descent import Descent
from epi_lightning.algorithms._replay import Replay
from epi_lightning.config._algorithms import AlgorithmConfig
from epi_lightning.networks._policy import Policy

# Format 1 gave these to every algorithm.
FORMAT_1_HORIZON = ("cost_rates.", "worst_cost_rate")


class Algorithm(LightningModule):
    """A subclass sets `policy`, calls `add_optimiser`, and writes `explore` and `training_step`."""

    config_class: ClassVar[type[AlgorithmConfig]] = AlgorithmConfig
    policy: Policy

    def __init__(self, config: AlgorithmConfig, task: TaskSpec, known: KnownTerms) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.task, self.known = config, task, known
        self.progress = 0.0  # share of the run that is done
        self.generator = torch.Generator()
        self.descent = Descent(config)
        self.replay: Replay | None = None

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        """The "action" to take while training, its "mean", and anything else to record."""
        raise NotImplementedError

    def make_policy(self) -> Policy:
        return Policy(self.task, self.config.actor_hidden, self.config.activation)

    def add_optimiser(
        self, name: str, parameters: nn.Module | Iterable[nn.Parameter], rate: float
    ) -> None:
        """Train a module, or some parameters, at a rate that falls on a cosine from `rate`."""
        self.descent.add(name, parameters, rate)

    def descend(self, name: str, loss: Tensor) -> Tensor:
        """One step of the named optimiser on the mean of the ranks' losses."""
        self.descent.step({name: loss})
        return loss.detach()

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator).to(like)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return list(self.descent.optimisers.values())

    def begin_iteration(self, progress: float, seed: int) -> None:
        """Schedules and randomness follow from the iteration alone, so resuming is exact."""
        self.progress = progress
        self.generator.manual_seed(seed)
        self.descent.begin_iteration(progress)

    def _upgrade_state(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state_dict of any release, as today's. It is called before shapes are compared."""
        own = self.state_dict()
        return {k: v for k, v in stored.items() if k in own or not k.startswith(FORMAT_1_HORIZON)}
