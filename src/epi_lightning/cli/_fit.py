"""Train a policy, or resume a run."""

import argparse
import gc
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.cli._evaluate import describe

TAKES_OVERRIDES = True
EXAMPLES = (
    "--config conf/mujoco_ant.yaml",
    "--config mpe_corridor seed=114 algorithm.name=macpo",
    "--ckpt_path runs/my_run/checkpoints/last.ckpt",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", "-c", metavar="FILE", help="a YAML file or a shipped config")
    parser.add_argument("--ckpt_path", metavar="FILE", help="resume from this checkpoint")
    parser.add_argument("--print_config", action="store_true", help="print the settings and exit")


@contextmanager
def _importing() -> Iterator[None]:
    """The libraries make a million lasting objects, which the collector would walk many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.config or arguments.ckpt_path):
        raise ConfigError("give --config FILE to start a run, or --ckpt_path FILE to resume one")
    with _importing():
        from epi_lightning.config._load import read_draft, to_yaml
        from epi_lightning.config._validate import check_memory
        from epi_lightning.tasks._settings import load_config, needs_system

        given = arguments.config, arguments.overrides
        if arguments.config and arguments.print_config:
            print(to_yaml(load_config(*given)), end="")
            return 0
        if arguments.config and not needs_system(draft := read_draft(*given)):
            check_memory(draft.resolved({}))  # so that a mistake does not wait for torch
        from epi_lightning.training._build import open_settings
        from epi_lightning.training._fit import train

        opened = open_settings(*given, arguments.ckpt_path)
        if arguments.print_config:
            print(to_yaml(opened.config), end="")
            return 0

    summary = train(opened)
    if "run_dir" in summary:
        print(_closing_words(summary))
    return (
        128 + summary["signal"] if summary.get("signal") and summary["status"] == "stopped" else 0
    )


def _closing_words(summary: dict[str, Any]) -> str:
    folder, checkpoint = shlex.quote(summary["run_dir"]), shlex.quote(summary["checkpoint"])
    verdict = summary["verdict"]
    ending = "." if verdict["safe"] else ", with a policy that is NOT SAFE."
    if (certificate := summary["certificate"]) and verdict["safe"]:
        how = "certified" if certificate["certified"] else "NOT CERTIFIED"
        ending = f", with a policy that is {how} at a risk of {certificate['risk']:g}."
    if verdict["shortcomings"]:
        ending += " It FALLS SHORT of its task."
    lines = [
        f"{summary['status'].capitalize()} after {summary['iteration']} iterations, "
        f"{summary['frames']:,} steps, {summary['wall_seconds']:.0f} s "
        f"({summary['cpu_seconds']:.0f} CPU s){ending}",
        describe(summary["metrics"]),
    ]
    for key in ("skipped_iterations", "unstable_episodes"):
        if summary[key]:
            lines.append(f"In training, {key.replace('_', ' ')}: {summary[key]}")
    if reason := summary.get("equations", {}).get("reason"):
        lines.append(f"Training ran your own code, which is slower than its graph: {reason}.")
    lines += ["", *verdict["sentences"], ""]
    lines.append(f"Files:    {summary['run_dir']} (config.yaml, summary.json, checkpoints/)")
    if any(Path(summary["run_dir"]).glob("events.out.*")):
        lines.append(f"Curves:   tensorboard --logdir {folder}")
    if Path(summary["checkpoint"]).exists():
        lines.append(f"Evaluate: python -m epi_lightning evaluate {checkpoint}")
        if summary["status"] == "stopped":
            lines.append(f"Resume:   python -m epi_lightning fit --ckpt_path {checkpoint}")
    return "\n".join(lines)
