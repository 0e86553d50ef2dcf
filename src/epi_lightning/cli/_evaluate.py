"""Measure a checkpoint's cost and safety."""

import argparse
import json
from typing import Any

TAKES_OVERRIDES = True
EXAMPLES = (
    "runs/my_run/checkpoints/last.ckpt --json",
    "runs/my_run --episodes 500 task.clock.kind=fixed task.clock.dt=0.02",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a checkpoint, or a run's folder")
    parser.add_argument("--episodes", type=int, default=100, help="how many (default 100)")
    parser.add_argument("--seed", type=int, default=0, help="which episodes (default 0)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def describe(metrics: dict[str, Any]) -> str:
    low, high = metrics["violation_rate_interval"]
    lines = []
    for name, value in metrics.items():
        if name == "violation_rate":
            lines.append(f"  {name:<28} {value:.1%} (95% interval {low:.1%} to {high:.1%})")
        elif not isinstance(value, list):
            lines.append(f"  {name:<28} {value:{'.1%' if '_rate' in name else '.5g'}}")
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> None:
    from contextlib import redirect_stdout
    from sys import stderr

    from epi_lightning.training._evaluate import evaluate

    with redirect_stdout(stderr):  # a user's system may print
        metrics = evaluate(
            arguments.checkpoint, arguments.overrides, episodes=arguments.episodes, seed=arguments.seed
        )
    print(json.dumps(metrics) if arguments.json else describe(metrics))
