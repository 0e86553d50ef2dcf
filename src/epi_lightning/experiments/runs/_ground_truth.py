"""The oscillator's policies and critics, against its constrained optimum."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.algorithms.core._learner import Learner
from epi_lightning.config._load import Overrides
from epi_lightning.rendering._episode import rollout
from epi_lightning.systems.core._system import System
from epi_lightning.tasks._oscillator import Oscillator
from epi_lightning.tasks._oscillator_control import optimal_plan, plan_ahead, reference_controller
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config
from epi_lightning.training._evaluate import measure, open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

_OPTIMUM_INTERVALS = np.full(250, 0.01)
_ACCURACY_EPISODES = 10
_TRANSIENT = 0.01  # of an episode's first value: below it the masses have all but settled


def _oscillator(system: System) -> Oscillator:
    if not isinstance(system, Oscillator):
        raise ConfigError(f"only the oscillator has a ground truth, not {system.config.name}")
    return system


def oscillator_optimum(
    start: Sequence[float], *, discount: float = 1.0, constrained: bool = True
) -> dict[str, Any]:
    """The optimal 2.5 s from `start` = (x1, v1, x2, v2): its `cost`, `time`, `state`, `action`."""
    system = _oscillator(build_system(load_config("oscillator", {"task.start": list(start)}).task))
    gap = None if constrained else np.inf
    return vars(
        optimal_plan(system, np.array(start), _OPTIMUM_INTERVALS, discount=discount, gap=gap)
    )


def evaluate_reference(
    checkpoint: str | Path, overrides: Overrides, name: str, episodes: int, seed: int
) -> dict[str, Any]:
    """A reference controller's metrics on the episodes that `evaluate` gives the checkpoint."""
    system = _oscillator(open_task(Checkpoint.open(checkpoint), overrides)[1])
    return measure(system, reference_controller(system, name), episodes, seed)


def _with_truth(
    checkpoint: str | Path, overrides: Overrides, count: int, seed: int
) -> dict[str, np.ndarray]:
    """A `rollout`, with the constrained optimum from each state under the checkpoint's discount."""
    opened = Checkpoint.open(checkpoint)
    oscillator, algorithm = _oscillator(open_task(opened, overrides)[1]), opened.algorithm()
    discount = algorithm.config.discount or 1.0
    if isinstance(algorithm, Learner):
        discount = math.exp(algorithm.horizon.log_discount)
    episodes = rollout(checkpoint, overrides, episodes=count, seed=seed)
    plans = [
        plan_ahead(oscillator, state, dt, discount)
        for state, dt in zip(np.concatenate(episodes["state"]), episodes["dt"].ravel(), strict=True)
    ]
    return episodes | {
        "optimal_value": np.reshape([plan.cost for plan in plans], episodes["dt"].shape),
        "optimal_action": np.reshape([plan.action[0] for plan in plans], episodes["action"].shape),
    }


def accuracy(checkpoint: str | Path, overrides: Overrides = (), seed: int = 0) -> dict[str, float]:
    """Median errors of the return critic and the actions, along the policy's own trajectories."""
    episodes = _with_truth(checkpoint, overrides, _ACCURACY_EPISODES, seed)
    errors = {"action_error": np.abs(episodes["action"] - episodes["optimal_action"])}
    if "return_value" in episodes:
        true = episodes["optimal_value"]
        missed = np.abs(episodes["return_value"] - true)
        errors["value_error"] = missed / true
        errors["value_error_in_transient"] = (missed / true)[true >= _TRANSIENT * true[:, :1]]
        errors["value_error_absolute"] = missed
    return {name: float(np.median(error)) for name, error in errors.items()}


def beside_optimum(checkpoint: str | Path, overrides: Overrides, seed: int) -> list[dict[str, Any]]:
    """A row for each decision of one episode: the value and the actions, learned and optimal."""
    episode = {name: it[0] for name, it in _with_truth(checkpoint, overrides, 1, seed).items()}
    columns = {"time": episode["time"]}
    if "return_value" in episode:
        columns |= {"value": episode["return_value"], "optimal value": episode["optimal_value"]}
    for agent in range(episode["action"].shape[1]):
        columns[f"action {agent + 1}"] = episode["action"][:, agent, 0]
        columns[f"optimal action {agent + 1}"] = episode["optimal_action"][:, agent, 0]
    rows = np.stack(list(columns.values()), 1).tolist()
    return [dict(zip(columns, row, strict=True)) for row in rows]
