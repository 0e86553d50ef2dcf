"""The LightningModule that every algorithm is."""

from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple, Self

import torch
from lightning import LightningModule
from tensordict import TensorDictBase
from torch import Tensor, nn

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._descent import Descent
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._stored import StoredRun
from epi_lightning.algorithms.core._terms import LateTerms
from epi_lightning.config._stored import stored_algorithm
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.formats._weights import upgraded_weights
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._slots import TeamPolicy


class Sampling(NamedTuple):
    """Which episodes an algorithm asks of its next batch. By default they are fresh."""

    hard_share: float = 0.0  # of the batch, for near misses
    archives: bool = False  # whether near misses are kept by now
    thoroughness: float = 1.0  # times the usual count of episodes to screen for them
    openings: bool = False  # whether a few long episodes may give way to the openings of more


class Algorithm(LightningModule):
    """A subclass sets `policy`, calls `add_optimiser`, and writes `explore` and `training_step`."""

    config_class: ClassVar[type[AlgorithmConfig]] = AlgorithmConfig
    policy: Policy

    def __init__(self, config: AlgorithmConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config, self.task, self.known = config, task, known
        self.progress = 0.0  # share of the run that is done
        self.stride = 1.0  # one iteration's share of it
        self.generator = torch.Generator()
        self.descent = Descent(config)
        self.replay: Replay | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A generator pickles a passing tensor, whose shared memory is gone before a rank spawns.
        return super().__getstate__() | {"generator": self.generator.get_state().numpy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        generator = torch.Generator().set_state(torch.from_numpy(state["generator"]))
        super().__setstate__(state | {"generator": generator})

    def explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        """The "action" to take while training, its "mean", and anything else to record."""
        raise NotImplementedError

    @property
    def explores_by_noise(self) -> bool:
        """Whether `explore` only adds `action_noise`, so that a compiled loop can stand in."""
        return False

    def action_noise(self, steps: int, episodes: int) -> Tensor:
        """[steps, episodes, agents, action_dim]."""
        raise NotImplementedError

    def nearness(self, worst: Tensor) -> Tensor:
        """Ranks episodes by their `worst` c [n, constraints]. What is no near miss gets -inf."""
        return worst.amax(-1)

    def take_screening(self, worst: Tensor, bound: float) -> None:
        """Each constraint's few greatest values in fresh episodes, and their bound on the risk."""

    def take_failed_test(self, violated: Tensor, shortfall: float) -> None:
        """A mask of the constraints that a test saw violated, and its rate over the risk."""

    def sampling(self) -> Sampling:
        return Sampling()

    def between_iterations(self, last_batch: TensorDictBase) -> None:
        """After `begin_iteration`, and before its batch is collected."""

    def make_policy(self) -> Policy:
        kind = TeamPolicy if self.task.team else Policy
        return kind(self.task, self.config.actor_hidden, self.config.activation)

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

    def forward(self, observation: Tensor, dt: Tensor) -> Tensor:
        return self.policy(observation, dt)

    def validation_step(self, batch: dict[str, Tensor], batch_idx: int = 0) -> None:
        """A batch is the metrics of this rank's episodes."""
        metrics = {f"evaluation/{name}": value for name, value in batch.items()}
        self.log_dict(metrics, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return list(self.descent.optimisers.values())

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        """Schedules and randomness follow from the iteration alone, so resuming is exact."""
        self.progress, self.stride = progress, stride
        self.generator.manual_seed(seed)
        self.descent.begin_iteration(progress)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: str | torch.device | None = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """A checkpoint's networks, as this class. `settings` replace `algorithm.*` values.

        It runs no code that the checkpoint names, whatever `weights_only` says.
        """
        stored = StoredRun.open(checkpoint_path)
        parent = ALGORITHMS.get(stored.parent or "")
        if cls is Algorithm or (parent and not issubclass(cls.config_class, parent)):
            name = stored.contents["config"]["algorithm"]["name"]
            stored.refuse([f"it holds the algorithm {name}, which {cls.__name__} does not build"])
        return cls._from_stored(stored, settings, strict is not False).to(map_location or "cpu")

    @classmethod
    def _without_task(cls, stored: StoredRun, settings: dict[str, Any] | None = None) -> Self:
        overrides = {f"algorithm.{key}": value for key, value in (settings or {}).items()}
        config = stored_algorithm(stored.contents["config"], cls.config_class, overrides)
        with torch.random.fork_rng(devices=[]):
            return cls(config, stored.task, LateTerms())

    @classmethod
    def _from_stored(
        cls, stored: StoredRun, settings: dict[str, Any] | None = None, strict: bool = True
    ) -> Self:
        model = cls._without_task(stored, settings)
        model.on_load_checkpoint(stored.contents)
        model.load_state_dict(model._fitting_weights(stored, strict), strict)
        return model

    def _fitting_weights(self, stored: StoredRun, strict: bool = True) -> dict[str, Tensor]:
        own = self.state_dict()
        weights = upgraded_weights(stored.contents["state_dict"], own)
        compared = own.keys() | weights.keys() if strict else own.keys() & weights.keys()
        stored.require_shapes(*({k: it[k] for k in compared & it.keys()} for it in (weights, own)))
        return weights
