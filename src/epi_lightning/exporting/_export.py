"""A policy as a file that runs without this package."""

import contextlib
from importlib.util import find_spec
from pathlib import Path

from epi_lightning._errors import ConfigError, EpiError, MissingExtraError
from epi_lightning._files import replacing, write_text
from epi_lightning.config.plugins._classes import anchored
from epi_lightning.exporting._c_header import c_header, c_prefix
from epi_lightning.exporting._c_source import c_source, require_c_form
from epi_lightning.exporting._graph import companion, write_graph
from epi_lightning.exporting._interface import Interface, describe
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.formats._exports import is_export
from epi_lightning.networks._guard import Guard
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy
from epi_lightning.training._evaluate import close_loop, open_task
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._stored_policy import stored_ranges
from epi_lightning.verification._standing import standing


def export(
    checkpoint: str | Path,
    output: str | Path,
    *,
    agent: int | None = None,
    physical: bool = False,
    monitor: bool = False,
    algorithm: str | None = None,
    allow_unsafe: bool = False,
) -> Path:
    """Write the team's policy, or one agent's, as `.c` with its header, `.pt2` or `.onnx`.

    `physical` gives controls in their own units, not in [-1, 1]; C always gives both. `monitor`
    adds the constraint critics' values, whether the observation is outside what training saw, and
    whether it departs from what the model predicts, which beside a graph is `NAME.departure.*`.
    For that alone the task is run. A policy of your own class needs its `algorithm`, file.py:Class.
    Of a team of like agents it writes the one controller that each of them runs. A policy that
    has a memory takes it and gives it back at each step. A guard takes the proposed controls too.

    The file holds the policy's certificate, or says that it has none. A policy that `fit` or
    `verify` found unsafe is refused without `allow_unsafe`.
    """
    output = Path(output).expanduser()
    suffix = output.suffix.lower()
    if suffix not in (".c", ".pt2", ".onnx"):
        raise ConfigError(
            f"cannot export to '{output.name}': the name must end in .c, .pt2 or .onnx"
        )
    if suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise MissingExtraError("Export to ONNX", "onnx")
    _require_free_names(output, monitor)
    opened = Checkpoint.open(checkpoint)
    if monitor and opened.task.team:
        raise ConfigError(
            "like agents have no monitor: their critics need neighbours' states that go unseen"
        )
    system, algorithm = None, algorithm and anchored(algorithm, Path.cwd())
    if monitor:
        config, system = open_task(opened)
        opened.require_controller(config, system)
    task, trained = opened.task, opened.algorithm(algorithm)
    if task.team and (agent or 0) >= 0:  # whose agents all have the same controller
        agent = 0
    if agent is not None and not 0 <= agent < task.agents:
        raise ConfigError(f"there is no agent {agent}: this team has 0 to {task.agents - 1}")
    if task.guarded and agent is not None and task.agents > 1:
        raise ConfigError("a guard weighs all the agents' proposals together: leave out --agent")
    if suffix == ".c":
        require_c_form(trained.policy)
    evidence = standing(opened, algorithm)
    if evidence.unsafe and not allow_unsafe:
        raise EpiError(
            f"the policy in {opened.path} is not safe, so it was not exported. {evidence.unsafe} "
            "Train a safer one, or pass --allow_unsafe (allow_unsafe=True) to export it as it is."
        )
    agents = list(range(task.agents)) if agent is None else [agent]
    if system:
        close_loop(trained.policy, system)
    policy, watch = trained.policy, Monitor(system, trained, agents) if system else None
    ranges = stored_ranges(opened) or (watch.ranges if watch else None)
    actors = policy.fallback if isinstance(policy, Guard) else policy
    memory_size = actors.memory_size if isinstance(actors, RememberingPolicy) else 0
    interface = describe(opened, system, agents, ranges, memory_size, evidence)
    if suffix == ".c":
        _write_c(output, policy, interface, watch)
    else:
        write_graph(output, policy, task, agent, interface, physical, watch, ranges)
    return output


def files_of(output: Path, monitor: bool) -> list[Path]:
    """All that an export may write."""
    if output.suffix.lower() == ".c":
        return [output, output.with_suffix(".h")]
    others = "in_range", "reset", *["departure"] * monitor
    return [output, *(companion(output, it) for it in others)]


def _require_free_names(output: Path, monitor: bool) -> None:
    name = output.name
    awkward = not name.isprintable() or any(part in name for part in ('"', "'", "\\", "??"))
    if awkward and output.suffix.lower() == ".c":
        raise ConfigError(f"C cannot include the header of {name!r}: choose a plainer name")
    for path in files_of(output, monitor):
        with contextlib.suppress(OSError):  # a file that is absent, or that writing will report
            if path.stat().st_size and not is_export(path):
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
