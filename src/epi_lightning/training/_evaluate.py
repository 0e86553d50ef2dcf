"""Trained policies, and their metrics."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from epi_lightning._controls import as_controls
from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._levels import on_levels, stairs
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config._idle import idle_after_training, refuse_idle
from epi_lightning.config._load import Overrides, log_warnings
from epi_lightning.config._machine import available_cores
from epi_lightning.config._validate import require_memory, transition_bytes
from epi_lightning.config.plugins._classes import name_of
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.formats._exports import true_names
from epi_lightning.networks._guard import Filtered, Guard, SafetyFilter
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._ranges import Ranges
from epi_lightning.systems.controllers._controller import guarded_controller
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import Controller
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.core._sensing import observation_sizes
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._registry import build_system
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._stored_policy import in_range, stored_ranges

_OF_THE_TASK = ("task.", "physics_threads", "algorithm.name")  # what a trained run may override


def _cast_inputs(policy: nn.Module, arguments: tuple, named: dict[str, Any]) -> tuple[tuple, dict]:
    dtype = next(policy.parameters()).dtype
    return (
        tuple(torch.as_tensor(value, dtype=dtype) for value in arguments),
        {key: torch.as_tensor(value, dtype=dtype) for key, value in named.items()},
    )


def _less_origin(origin: Tensor, obs: Any) -> Tensor:
    if not origin.any():
        return obs
    obs = torch.as_tensor(obs, dtype=torch.float64 if isinstance(obs, (list, tuple)) else None)
    if obs.is_floating_point() and obs.dtype != torch.float64:
        raise EpiError(
            f"an input of this policy lies near {origin.flatten()[origin.abs().argmax()]:.12g}, "
            f"where {obs.dtype} is too coarse for it. Give the observations in float64."
        )
    return obs - origin.to(obs.device)


def _count_inputs(origin: Tensor, policy: Any, arguments: tuple, named: dict) -> tuple[tuple, dict]:
    if arguments:
        return (_less_origin(origin, arguments[0]), *arguments[1:]), named
    return (), named | {"observation": _less_origin(origin, named["observation"])}


def _in_range(ranges: Ranges | None, origin: Tensor, obs: Any, dt: Any) -> Tensor:
    return in_range(ranges, _less_origin(origin, obs), dt)


def _to_physical(units: tuple[Tensor, ...], policy: Any, inputs: Any, result: Any) -> Any:
    if isinstance(result, tuple):  # with a memory
        return _to_physical(units, policy, inputs, result[0]), *result[1:]
    low, high, levels = (it.to(result) for it in units)
    control = torch.lerp(low, high, (result + 1) / 2)
    return on_levels(control, levels, torch.where)


def _reset(policy: nn.Module, units: tuple[Tensor, ...], acting: Any = None) -> Tensor | None:
    if acting is None or not isinstance(policy, Policy):
        return None
    action = as_controls(acting, policy.used > 0).double()
    if units:
        action = (2 * action - units[0] - units[1]) / (units[1] - units[0])
    return policy.memory_before(action.to(policy.used))


def _units(task: Problem) -> Iterator[Tensor]:
    """The least and the greatest controls [agents, action_dim], or 0, and their `stairs`."""
    for bounds, default in ((task.control_low, -1.0), (task.control_high, 1.0)):
        flat = torch.tensor(bounds or (default,) * sum(task.action_sizes), dtype=torch.float64)
        yield nn.utils.rnn.pad_sequence(list(flat.split(task.action_sizes)), batch_first=True)
    yield torch.from_numpy(stairs(task.control_levels, task.action_sizes, physical=True))


def _input_names(task: Problem) -> list[list[str]]:
    """One that is no short formula in the states goes by its place."""
    names, width = true_names(task.observation_names), task.observation_dim
    return [
        [(names and names[agent * width + at]) or f"observation[{at}]" for at in range(size)]
        for agent, size in enumerate(observation_sizes(task))
    ]


def load_policy(
    checkpoint: str | Path, *, physical: bool = False, algorithm: str | type | None = None
) -> nn.Module:
    """The trained team: `policy(obs[batch, agents, obs_dim], dt[batch])`.

    It takes raw observations of any float type, and gives deterministic float32 actions
    `[batch, agents, action_dim]`: in [-1, 1], or with `physical` in the controls' own units.
    `policy.step(obs, dt, memory)` gives them and the next memory, which None starts afresh.
    `policy.observation_names` has, for each agent, its inputs' names in order.
    `policy.in_range(obs, dt)` tells for each row whether training visited such inputs.
    An input that lies too far from 0 for float32 must come in float64.
    `policy.reset(acting)` gives the memory that takes over from controls which are acting already.
    A guard's `step` also takes the `proposed` controls, and always works in their own units.
    It runs no code that the checkpoint names. A policy of your own class needs its `algorithm`.
    """
    opened = Checkpoint.open(checkpoint)
    policy = opened.algorithm(
        name_of(algorithm) if isinstance(algorithm, type) else algorithm
    ).policy
    # Hooks, and no wrapper, so that the module keeps its attributes and its state_dict's keys.
    origin = torch.from_numpy(opened.task.input_origin)
    if isinstance(policy, Guard):
        policy = SafetyFilter(policy, opened.task)
    if origin.any():
        policy.register_forward_pre_hook(partial(_count_inputs, origin), with_kwargs=True)
    if not (is_filter := isinstance(policy, SafetyFilter)):
        policy.register_forward_pre_hook(_cast_inputs, with_kwargs=True)
        policy.reset = partial(_reset, policy, tuple(_units(opened.task)) * physical)  # type: ignore[assignment]
    if not hasattr(policy, "step"):  # a module of the user's own
        policy.step = partial(Policy.step, policy)  # type: ignore[method-assign]
    policy.in_range = partial(_in_range, stored_ranges(opened), origin)  # type: ignore[assignment]
    policy.observation_names = _input_names(opened.task)  # type: ignore[assignment]
    if physical and not is_filter:
        policy.register_forward_hook(partial(_to_physical, tuple(_units(opened.task))))
    return policy


def open_task(checkpoint: Checkpoint, overrides: Overrides = ()) -> tuple[RunConfig, System]:
    """The checkpoint's task, changed by `overrides` as far as the policy still fits."""
    config = checkpoint.config(overrides)
    for key in checkpoint.changed_settings(config):
        if not key.startswith(_OF_THE_TASK):
            hint = " Choose the episodes with --episodes and --seed." * (
                key in ("seed", "episodes")
            )
            raise ConfigError(
                f"{key} has no effect on a trained policy: override task.* only.{hint}"
            )
    refuse_idle(config.set_by_user, idle_after_training(config.task))
    system = build_system(config.task, config.physics_threads or available_cores())
    checkpoint.require_fit(
        config, problem_of(system), ("task.partition", "task.origin", "algorithm.name")
    )
    edits = tuple(checkpoint.edits(config, "task."))
    # With the config too, so that a system that is built from it again has them.
    config.task.load_warnings += edits
    system.warnings += edits
    log_warnings(config.task.load_warnings)
    return config, system


def close_loop(policy: nn.Module, system: System) -> nn.Module:
    """A guard is run together with the controller of its task."""
    if isinstance(policy, Guard):
        policy.controller = guarded_controller(system)
    return policy


def open_run(checkpoint: Checkpoint, overrides: Overrides = ()) -> tuple[Algorithm, System]:
    """For verbs that run the checkpoint's system, and so may run its own class of policy too."""
    config, system = open_task(checkpoint, overrides)
    algorithm = checkpoint.algorithm(trusted=config.algorithm.name)
    close_loop(algorithm.policy, system)
    return algorithm, system


def require_episodes(system: System, episodes: int, seed: int) -> None:
    if episodes < 1 or seed < 0:
        raise ConfigError(
            f"need 1 or more episodes and a seed of 0 or more, not {episodes}, {seed}"
        )
    each = system.config.clock.episode_steps * transition_bytes(system.config)
    require_memory(episodes * each, f"{episodes} episodes")


def run_episodes(system: System, controller: Controller, episodes: int, seed: int) -> Record:
    require_episodes(system, episodes, seed)
    return evaluation_episodes(system, controller, episodes, seed)


def measure(system: System, controller: Controller, episodes: int, seed: int) -> dict[str, Any]:
    return measured(system, controller, episodes, seed)[0]


def measured(
    system: System, controller: Controller, episodes: int, seed: int
) -> tuple[dict[str, Any], Record]:
    if not isinstance(controller, Guard):
        record = run_episodes(system, controller, episodes, seed)
        return finite_metrics(system, record), record
    flags: list[Tensor] = []

    def note(guard: Guard, inputs: tuple[Tensor, ...], filtered: Filtered) -> None:
        flags.extend([filtered.stepped_in] * (len(filtered.stepped_in) == episodes))

    with controller.register_forward_hook(note):
        record = run_episodes(system, controller, episodes, seed)
    # A compiled loop runs the whole clock, and may start again. Only its last pass counts.
    steps = system.config.clock.episode_steps
    last = flags[(len(flags) - 1) // steps * steps :][: len(record.alive)]
    stepped_in = torch.stack(last).numpy() & record.alive[: len(last)]
    switches = (stepped_in[1:] & ~stepped_in[:-1]).sum() + stepped_in[0].sum()
    return finite_metrics(system, record) | {
        "intervention_rate": float(stepped_in.sum() / record.alive.sum()),
        "interventions": float(switches / episodes),
    }, record


def finite_metrics(system: System, record: Record) -> dict[str, Any]:
    metrics = summarise(system, record)
    for name, value in metrics.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise EpiError(
                f"the evaluation's {name} is not finite. `check` tests a system of your own."
            )
    return metrics
