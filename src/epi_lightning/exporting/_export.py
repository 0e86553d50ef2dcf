"""A policy as a file that runs without this package."""

import contextlib
import logging
from importlib.util import find_spec
from pathlib import Path

from epi_lightning._errors import ConfigError, MissingExtraError
from epi_lightning._files import replacing, write_text
from epi_lightning.config.plugins._classes import anchored
from epi_lightning.exporting._c_header import MARK, c_header, c_prefix
from epi_lightning.exporting._c_source import c_source, require_c_form
from epi_lightning.exporting._graph import write_graph
from epi_lightning.exporting._interface import Interface, describe
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.exporting._ranges import add_ranges
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy
from epi_lightning.training._evaluate import open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

log = logging.getLogger("epi_lightning")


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
    adds the constraint critics' values, whether the observation is outside what training saw, and
    whether it departs from what the model predicts, which beside a graph is `NAME.departure.*`.
    For that alone the task is run. A policy of your own class needs its `algorithm`, file.py:Class.
    Of a team of like agents it writes the one controller that each of them runs. A policy that
    has a memory takes it and gives it back at each step.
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
    if isinstance(trained.policy, RememberingPolicy):
        interface.memory_size = trained.policy.memory_size
    watch = Monitor(system, trained, agents) if monitor and system else None
    if watch and watch.value is None:
        log.warning("only EPI has constraint critics: this monitor has no constraint values")
    elif watch and watch.unobserved:
        log.warning(
            "the constraint critics need states that the observation does not give. The monitor "
            "takes them as a further input, `unobserved`: %s",
            ", ".join(interface.states[index] for index in watch.unobserved),
        )
    if suffix == ".c":
        _write_c(output, trained.policy, interface, watch)
    else:
        write_graph(output, trained.policy, task, agent, interface, physical, watch)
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
