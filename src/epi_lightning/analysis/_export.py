"""A policy as a file that runs without this package."""

import contextlib
import copy
import io
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from epi_lightning._errors import ConfigError, MissingExtraError
from epi_lightning._files import replacing
from epi_lightning.training._checkpoint import Checkpoint


class _OneAgent(nn.Module):
    """obs [batch, obs_dim] and dt [batch] to [batch, controls], with no other agent's weights."""

    def __init__(self, team: nn.Module, agent: int, controls: int) -> None:
        super().__init__()
        self.actor, self.controls = copy.deepcopy(team), controls
        for tensor in (*self.actor.parameters(), *self.actor.buffers()):
            tensor.data = tensor.data[agent : agent + 1].clone()

    def forward(self, observation: Tensor, dt: Tensor) -> Tensor:
        return self.actor(observation[:, None], dt)[:, 0, : self.controls]


def export(checkpoint: str | Path, output: str | Path, *, agent: int | None = None) -> Path:
    """Write the team's policy, or one agent's, as `.pt2` or `.onnx`, for any batch size."""
    output = Path(output).expanduser()
    suffix = output.suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise ConfigError(f"cannot export to '{output.name}': the name must end in .pt2 or .onnx")
    if suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise MissingExtraError("Export to ONNX", "onnx")
    opened = Checkpoint.open(checkpoint)
    task, policy = opened.task, opened.algorithm().policy
    module: nn.Module = policy
    shape: tuple[int, ...] = (task.agents, task.observation_dim)
    if agent is not None:
        if not 0 <= agent < task.agents:
            raise ConfigError(f"there is no agent {agent}: this team has 0 to {task.agents - 1}")
        module, shape = _OneAgent(policy, agent, task.action_sizes[agent]), shape[1:]
    example = torch.zeros(7, *shape), torch.full((7,), task.mean_dt)
    batch = {0: torch.export.Dim("batch")}
    with warnings.catch_warnings(action="ignore"), replacing(output) as partial:
        program = torch.export.export(module.eval(), example, dynamic_shapes=(batch, batch))
        if suffix == ".pt2":
            data = io.BytesIO()
            torch.export.save(program, data)
            partial.write_bytes(data.getbuffer())
        else:
            _write_onnx(program, partial)
    return output


def _write_onnx(program: torch.export.ExportedProgram, path: Path) -> None:
    log = logging.getLogger("torch.onnx")  # it lists every optional package that is absent
    with contextlib.ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)
        model = torch.onnx.export(
            program,
            input_names=["observation", "dt"],
            output_names=["action"],
            dynamic_shapes=({0: "batch"}, {0: "batch"}),
            verbose=False,
        )
    assert model is not None
    path.write_bytes(model.model_proto.SerializeToString())
