"""A policy and its monitor as a graph: `.pt2` or ONNX."""

import contextlib
import copy
import io
import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._files import replacing
from epi_lightning._levels import on_levels, stairs
from epi_lightning._problem import Problem
from epi_lightning.exporting._departure import Cases
from epi_lightning.exporting._interface import Interface
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.formats._exports import METADATA, is_export
from epi_lightning.networks._guard import Guard, SafetyFilter
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._ranges import Ranges
from epi_lightning.systems.core._sensing import observed_columns

_WITHOUT_STATE, _WITH_STATE = 1, 2  # its versions: a reader of the first cannot run the second
_BATCH = 7  # of the example inputs


class _OneAgent(nn.Module):
    """obs [batch, its size] and dt [batch] to [batch, controls], with no other agent's weights."""

    def __init__(self, team: nn.Module, task: Problem, agent: int) -> None:
        super().__init__()
        self.actor, self.controls = copy.deepcopy(team), task.action_sizes[agent]
        self.padding = task.observation_dim - len(observed_columns(task, [agent]))
        for tensor in (*self.actor.parameters(), *self.actor.buffers()):
            tensor.data = tensor.data[agent : agent + 1].clone()

    def forward(self, observation: Tensor, dt: Tensor, memory: Tensor | None = None) -> Any:
        padded = functional.pad(observation, (0, self.padding))[:, None]
        if memory is None:
            return self.actor(padded, dt)[:, 0, : self.controls]
        action, memory = self.actor(padded, dt, memory[:, None])
        return action[:, 0, : self.controls], memory[:, 0]


class _Deployed(nn.Module):
    """An actor, with its controls' units and its monitor if they are wanted."""

    columns: Tensor
    bounds: Tensor | None
    levels: Tensor | None

    def __init__(
        self,
        actor: nn.Module,
        columns: list[int],
        bounds: Tensor | None,
        levels: Tensor | None,
        monitor: Monitor | None,
    ) -> None:
        super().__init__()
        self.actor, self.monitor = actor, monitor
        self.register_buffer("columns", torch.tensor(columns))
        self.register_buffer("bounds", bounds)
        self.register_buffer("levels", levels)

    def forward(
        self, observation: Tensor, dt: Tensor, unobserved: Tensor | None = None
    ) -> Tensor | tuple[Tensor, ...]:
        outputs = self.outputs(self.actor(observation, dt), observation, dt, unobserved)
        return outputs if self.monitor else outputs[0]

    def outputs(
        self, action: Tensor, observation: Tensor, dt: Tensor, unobserved: Tensor | None
    ) -> tuple[Tensor, ...]:
        if self.bounds is not None:
            low, high = self.bounds.unbind(-1)
            action = ((low + high) / 2 + (high - low) / 2 * action).maximum(low).minimum(high)
        if self.levels is not None:
            action = on_levels(action, self.levels, torch.where)
        if self.monitor is None:
            return (action,)
        return action, *self.monitor(observation.flatten(1)[:, self.columns], dt, unobserved)


class _DeployedWithMemory(_Deployed):
    def forward(  # type: ignore[override]
        self, observation: Tensor, dt: Tensor, memory: Tensor, unobserved: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        action, later = self.actor(observation, dt, memory)
        control, *watched = self.outputs(action, observation, dt, unobserved)
        return control, later, *watched


class _DeployedGuard(nn.Module):
    """With `alone`, its inputs and outputs have no axis for the one agent."""

    columns: Tensor

    def __init__(
        self, deployed: SafetyFilter, columns: list[int], alone: bool, monitor: Monitor | None
    ) -> None:
        super().__init__()
        self.filter, self.alone, self.monitor = deployed.float(), alone, monitor
        self.register_buffer("columns", torch.tensor(columns))

    def forward(
        self, observation: Tensor, dt: Tensor, proposed: Tensor, memory: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        given = observation, proposed if memory is None else memory, proposed
        seen, kept, asked = (it[:, None] if self.alone else it for it in given)
        *results, stepped_in, value = self.filter(seen, dt, kept, asked)
        results = [it[:, 0] if self.alone else it for it in results[: 1 + (memory is not None)]]
        flat = observation.flatten(1)[:, self.columns]
        return *results, stepped_in, value, *(self.monitor(flat, dt) if self.monitor else ())


class _Reset(nn.Module):
    """From the controls that are acting to the memory that takes over from them."""

    bounds: Tensor

    def __init__(self, actor: nn.Module, bounds: Tensor) -> None:
        super().__init__()
        self.actor: Any = actor
        self.register_buffer("bounds", bounds)

    def forward(self, acting: Tensor) -> Tensor:
        low, high = self.bounds.unbind(-1)
        action = (2 * acting - low - high) / (high - low).where(high > low, 1.0)
        if not isinstance(self.actor, _OneAgent):
            return self.actor.memory_before(action)
        policy: Any = self.actor.actor
        padded = functional.pad(action, (0, policy.used.shape[1] - self.actor.controls))
        return policy.memory_before(padded[:, None])[:, 0]


class _InRange(nn.Module):
    observation: Tensor
    dt: Tensor

    def __init__(self, ranges: Ranges) -> None:
        super().__init__()
        for name, ends in ranges._asdict().items():
            self.register_buffer(name, ends.clone())

    def forward(self, observation: Tensor, dt: Tensor) -> Tensor:
        return Ranges(self.observation, self.dt).hold(observation, dt)


def _bounds(interface: Interface) -> Tensor:
    """[agents, action_dim, (low, high)], 0 where an agent has fewer controls."""
    rows = [[(it.low, it.high) for it in agent.controls] for agent in interface.agents]
    return nn.utils.rnn.pad_sequence([torch.tensor(row).float() for row in rows], batch_first=True)


def write_graph(
    output: Path,
    policy: Policy | Guard,
    task: Problem,
    agent: int | None,
    interface: Interface,
    physical: bool,
    monitor: Monitor | None,
    ranges: Ranges | None,
) -> None:
    actor: nn.Module = policy.fallback if isinstance(policy, Guard) else policy
    shape: tuple[int, ...] = (task.agents, task.observation_dim)
    columns, bounds = observed_columns(task, list(range(task.agents))), _bounds(interface)
    levels = torch.tensor(stairs(task.control_levels, task.action_sizes, physical=True)).float()
    if agent is not None:
        levels = levels[agent, : task.action_sizes[agent]]
        actor, shape = _OneAgent(actor, task, agent), (len(interface.agents[0].observations),)
        columns, bounds = list(range(shape[0])), bounds[0]
    inputs = {"observation": torch.zeros(_BATCH, *shape), "dt": torch.full((_BATCH,), task.mean_dt)}
    outputs, kind = ["control" if physical else "action"], _Deployed
    if interface.memory_size:
        inputs["memory"] = torch.zeros(_BATCH, *shape[:-1], interface.memory_size)
        outputs, kind = [*outputs, "next_memory"], _DeployedWithMemory
    metadata: dict[str, Any] = {"version": _WITH_STATE if interface.memory_size else _WITHOUT_STATE}
    metadata |= asdict(interface)
    if monitor:
        unobserved = [interface.states[index] for index in monitor.unobserved]
        if unobserved:
            inputs["unobserved"] = torch.zeros(_BATCH, len(unobserved))
        outputs += ["constraint_value"] * (monitor.value is not None) + ["outside"]
        metadata |= {"unobserved": unobserved, "warning_levels": monitor.warning_levels}
    module: nn.Module = kind(
        actor,
        columns,
        bounds if physical else None,
        levels if physical and task.control_levels else None,
        monitor,
    )
    controls = torch.zeros(_BATCH, *bounds.shape[:-1])
    if isinstance(policy, Guard):
        module = _DeployedGuard(SafetyFilter(policy, task), columns, agent is not None, monitor)
        state = {"memory": inputs.pop("memory")} if interface.memory_size else {}
        inputs |= {"proposed": controls} | state
        outputs = ["control", *["next_memory"] * bool(state), "stepped_in", "constraint_value"]
        outputs += ["outside"] * bool(monitor)
    _save(output, module, inputs, outputs, metadata)
    for stale in filter(
        is_export, (companion(output, it) for it in ("in_range", "reset", "departure"))
    ):
        stale.unlink()  # it was of the policy that has just been replaced
    if interface.memory_size:
        described = {"version": _WITH_STATE} | asdict(interface)
        reset = _Reset(actor, bounds)
        _save(companion(output, "reset"), reset, {"acting": controls}, ["memory"], described)
    if ranges:
        seen = ranges.observation if agent is None else ranges.observation[:, agent, : shape[0]]
        _write_in_range(companion(output, "in_range"), Ranges(seen, ranges.dt), interface)
    if monitor:
        _write_departure(companion(output, "departure"), monitor, interface)


def companion(output: Path, name: str) -> Path:
    """A graph of its own, which can be run between decisions and changes no other's outputs."""
    return output.with_suffix(f".{name}{output.suffix}")


def _write_in_range(output: Path, ranges: Ranges, interface: Interface) -> None:
    inputs = {name: torch.ones(_BATCH, *it.shape[1:]) for name, it in ranges._asdict().items()}
    metadata = {"version": _WITHOUT_STATE} | asdict(interface)
    _save(output, _InRange(ranges), inputs, ["in_range"], metadata)


def _write_departure(output: Path, monitor: Monitor, interface: Interface) -> None:
    model = monitor.departure
    shapes = (model.size,), (model.controls,), (model.controls,), (), (model.size,)
    inputs = {name: torch.ones(_BATCH, *it) for name, it in zip(Cases._fields, shapes, strict=True)}
    metadata = {"version": _WITHOUT_STATE, "between_decisions": monitor.reads_between}
    _save(output, model, inputs, ["departure", "departed"], metadata | asdict(interface))


def _save(
    output: Path,
    module: nn.Module,
    inputs: dict[str, Tensor],
    outputs: list[str],
    described: dict[str, Any],
) -> None:
    metadata = json.dumps(described | {"inputs": list(inputs), "outputs": outputs})
    batch = ({0: torch.export.Dim("batch")},) * len(inputs)
    with warnings.catch_warnings(action="ignore"), replacing(output) as partial:
        program = torch.export.export(module.eval(), tuple(inputs.values()), dynamic_shapes=batch)
        if output.suffix.lower() == ".pt2":
            data = io.BytesIO()
            torch.export.save(program, data, extra_files={METADATA: metadata})
            partial.write_bytes(data.getbuffer())
        else:
            partial.write_bytes(_as_onnx(program, list(inputs), outputs, metadata))


def _as_onnx(
    program: torch.export.ExportedProgram, inputs: list[str], outputs: list[str], metadata: str
) -> bytes:
    noisy = logging.getLogger("torch.onnx")  # it lists every optional package that is absent
    with contextlib.ExitStack() as stack:
        stack.callback(noisy.setLevel, noisy.level)
        noisy.setLevel(logging.ERROR)
        model = torch.onnx.export(
            program,
            input_names=inputs,
            output_names=outputs,
            dynamic_shapes=({0: "batch"},) * len(inputs),
            verbose=False,
        )
    assert model is not None
    model.model.metadata_props[METADATA] = metadata
    return model.model_proto.SerializeToString()
