"""A policy as a file that runs without this package."""

import contextlib
import copy
import io
import json
import logging
import warnings
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from epi_lightning._errors import ConfigError, MissingExtraError
from epi_lightning._files import replacing, write_text
from epi_lightning._spec import TaskSpec
from epi_lightning.config.plugins._classes import anchored
from epi_lightning.exporting._c_header import MARK, c_header, c_prefix
from epi_lightning.exporting._c_source import c_source, require_c_form
from epi_lightning.exporting._interface import Interface, describe
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.exporting._ranges import add_ranges
from epi_lightning.networks._policy import Policy
from epi_lightning.systems.core._sensing import observed_columns
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

log = logging.getLogger("epi_lightning")

_METADATA = "epi_lightning.json"
_METADATA_VERSION = 1


class _OneAgent(nn.Module):
    """obs [batch, its size] and dt [batch] to [batch, controls], with no other agent's weights."""

    def __init__(self, team: nn.Module, task: TaskSpec, agent: int) -> None:
        super().__init__()
        self.actor, self.controls = copy.deepcopy(team), task.action_sizes[agent]
        self.padding = task.observation_dim - len(observed_columns(task, [agent]))
        for tensor in (*self.actor.parameters(), *self.actor.buffers()):
            tensor.data = tensor.data[agent : agent + 1].clone()

    def forward(self, observation: Tensor, dt: Tensor) -> Tensor:
        padded = functional.pad(observation, (0, self.padding))
        return self.actor(padded[:, None], dt)[:, 0, : self.controls]


class _Deployed(nn.Module):
    """An actor, with its controls' units and its monitor if they are wanted."""

    columns: Tensor
    bounds: Tensor | None

    def __init__(
        self, actor: nn.Module, columns: list[int], bounds: Tensor | None, monitor: Monitor | None
    ) -> None:
        super().__init__()
        self.actor, self.monitor = actor, monitor
        self.register_buffer("columns", torch.tensor(columns))
        self.register_buffer("bounds", bounds)

    def forward(
        self, observation: Tensor, dt: Tensor, unobserved: Tensor | None = None
    ) -> Tensor | tuple[Tensor, ...]:
        action = self.actor(observation, dt)
        if self.bounds is not None:
            low, high = self.bounds.unbind(-1)
            action = ((low + high) / 2 + (high - low) / 2 * action).maximum(low).minimum(high)
        if self.monitor is None:
            return action
        return action, *self.monitor(observation.flatten(1)[:, self.columns], dt, unobserved)


def export(
    checkpoint: str | Path,
    output: str | Path,
    *,
    agent: int | None = None,
    physical: bool = False,
    monitor: bool = False,
    algorithm: str | None = None,
) -> Path:
    """Write the team's policy, or one agent's, as `.c` with its header, `.pt2` or `.onnx`.

    `physical` gives controls in their own units, not in [-1, 1]; C always gives both. `monitor`
    adds the constraint critics' values, and whether the observation is outside what training saw:
    for that alone the task is run. A policy of your own class needs its `algorithm`, file.py:Class.
    Of a team of like agents it writes the one controller that each of them runs.
    """
    output = Path(output).expanduser()
    suffix = output.suffix.lower()
    if suffix not in (".c", ".pt2", ".onnx"):
        raise ConfigError(
            f"cannot export to '{output.name}': the name must end in .c, .pt2 or .onnx"
        )
    if suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise MissingExtraError("Export to ONNX", "onnx")
    opened = Checkpoint.open(checkpoint)
    if monitor and opened.task.team:
        raise ConfigError(
            "like agents have no monitor: their critics need neighbours' states that go unseen"
        )
    system = open_task(opened)[1] if monitor else None
    task, trained = opened.task, opened.algorithm(algorithm and anchored(algorithm, Path.cwd()))
    if task.team and (agent or 0) >= 0:  # whose agents all have the same controller
        agent = 0
    if agent is not None and not 0 <= agent < task.agents:
        raise ConfigError(f"there is no agent {agent}: this team has 0 to {task.agents - 1}")
    if suffix == ".c":
        require_c_form(trained.policy)
        _require_c_names(output)
    agents = list(range(task.agents)) if agent is None else [agent]
    interface = describe(task, system, agents)
    add_ranges(interface, opened, trained.policy)
    watch = Monitor(system, trained, agents) if monitor and system else None
    if watch and watch.value is None:
        log.warning("only EPI has constraint critics: this monitor gives `outside` alone")
    elif watch and watch.unobserved:
        log.warning(
            "the constraint critics need states that the observation does not give. The monitor "
            "takes them as a further input, `unobserved`: %s",
            ", ".join(interface.states[index] for index in watch.unobserved),
        )
    if suffix == ".c":
        _write_c(output, trained.policy, interface, watch)
    else:
        _write_graph(output, trained.policy, task, agent, interface, physical, watch)
    return output


def _require_c_names(output: Path) -> None:
    name, header = output.name, output.with_suffix(".h")
    if not name.isprintable() or any(part in name for part in ('"', "'", "\\", "??")):
        raise ConfigError(f"C cannot include a file named {header.name!r}: choose a plainer name")
    for path in (output, header):
        with contextlib.suppress(OSError):  # a file that is absent, or that writing will report
            if path.stat().st_size and not path.read_bytes().startswith(MARK.encode()):
                raise ConfigError(
                    f"{path} exists and is not an export, so it was left as it is. "
                    "Move it, or choose another name."
                )


def _write_c(output: Path, policy: Policy, interface: Interface, monitor: Monitor | None) -> None:
    prefix, header = c_prefix(output.stem), output.with_suffix(".h")
    with replacing(output) as partial:
        source = c_source(prefix, header.name, policy, interface, monitor)
        partial.write_text(source, encoding="utf-8", newline="")
        write_text(header, c_header(prefix, interface, monitor))


def _bounds(interface: Interface) -> Tensor:
    """[agents, action_dim, (low, high)], 0 where an agent has fewer controls."""
    rows = [[(it.low, it.high) for it in agent.controls] for agent in interface.agents]
    return nn.utils.rnn.pad_sequence([torch.tensor(row).float() for row in rows], batch_first=True)


def _write_graph(
    output: Path,
    policy: Policy,
    task: TaskSpec,
    agent: int | None,
    interface: Interface,
    physical: bool,
    monitor: Monitor | None,
) -> None:
    actor: nn.Module = policy
    shape: tuple[int, ...] = (task.agents, task.observation_dim)
    columns, bounds = observed_columns(task, list(range(task.agents))), _bounds(interface)
    if agent is not None:
        actor, shape = _OneAgent(policy, task, agent), (len(interface.agents[0].observations),)
        columns, bounds = list(range(shape[0])), bounds[0]
    inputs = {"observation": torch.zeros(7, *shape), "dt": torch.full((7,), task.mean_dt)}
    outputs = ["control" if physical else "action"]
    unobserved = [interface.states[index] for index in monitor.unobserved] if monitor else []
    if unobserved:
        inputs["unobserved"] = torch.zeros(7, len(unobserved))
    if monitor:
        outputs += ["constraint_value"] * (monitor.value is not None) + ["outside"]
    names = {"version": _METADATA_VERSION, "inputs": list(inputs), "outputs": outputs}
    watched = (
        {"unobserved": unobserved, "warning_levels": monitor.warning_levels} if monitor else {}
    )
    metadata = json.dumps(names | asdict(interface) | watched)
    module = _Deployed(actor, columns, bounds if physical else None, monitor).eval()
    batch = ({0: torch.export.Dim("batch")},) * len(inputs)
    with warnings.catch_warnings(action="ignore"), replacing(output) as partial:
        program = torch.export.export(module, tuple(inputs.values()), dynamic_shapes=batch)
        if output.suffix.lower() == ".pt2":
            data = io.BytesIO()
            torch.export.save(program, data, extra_files={_METADATA: metadata})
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
    model.model.metadata_props[_METADATA] = metadata
    return model.model_proto.SerializeToString()
