"""Measure a checkpoint's cost and safety."""

import argparse
import json
from typing import Any

from epi_lightning.optimum._words import sentences

TAKES_OVERRIDES = True
EXAMPLES = (
    "runs/my_run/checkpoints/last.ckpt --json",
    "runs/my_run --optimum",
    "runs/my_run --against pid.py:PID",
    "pid.py:PID --config plants/tanks",
    "runs/my_run --episodes 500 task.clock.kind=fixed task.clock.dt=0.02",
)
_ENDS = ("termination_rate", "success_rate", "failure_rate")
_MOST_LISTED = 20
_OUT_OF_BOUNDS = (
    "A control past its bounds or its rate's, or between its levels, counts as a violation. If the "
    "actuator saturates, clamp the controller's output likewise."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint",
        metavar="CKPT",
        help="a checkpoint, a run's folder, or a controller: file.py:Class",
    )
    parser.add_argument(
        "--config", "-c", metavar="FILE", help="the task on which a controller runs"
    )
    parser.add_argument(
        "--episodes",
        type=int,
        help="how many (default 100; 8 with --optimum; fewer of a large team)",
    )
    parser.add_argument("--seed", type=int, default=0, help="which episodes (default 0)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    compared = parser.add_mutually_exclusive_group()
    compared.add_argument(
        "--optimum",
        action="store_true",
        help="on an ODE of your own: compare the cost with a local optimum that knows the future",
    )
    compared.add_argument(
        "--against", metavar="FILE:CLASS", help="score this controller too, on the same episodes"
    )
    compared.add_argument(
        "--reference",
        choices=("lqr", "barrier", "qp"),
        help="on the oscillator: score this controller on the same episodes instead",
    )
    parser.add_argument(
        "--ground_truth",
        action="store_true",
        help="on the oscillator: add the critic's and the actions' errors from the optimum",
    )


def _breach(entry: dict[str, Any]) -> str:
    worst = "not finite" if entry["worst"] is None else f"worst {entry['worst']:.3g}"
    share = f"{entry['violation_rate']:.1%}"
    return f"    {entry['name']:<26} {share}, {worst} at {entry['worst_time']:.3g} s"


def describe(metrics: dict[str, Any]) -> str:
    low, high = metrics["violation_rate_interval"]
    lines = []
    for name, value in metrics.items():
        if name == "violation_rate":
            lines.append(f"  {name:<28} {value:.1%} (95% interval {low:.1%} to {high:.1%})")
            broken = [_breach(it) for it in metrics.get("constraints", ()) if it["violation_rate"]]
            more = len(broken) - _MOST_LISTED
            lines += broken[:_MOST_LISTED] + [f"    and {more} more"] * (more > 0)
        elif name == "score":
            lines.append(f"  {name:<28} {value:.5g} (the paper's reward, with its penalty)")
        elif name in _ENDS and not metrics["termination_rate"]:
            continue
        elif not isinstance(value, (list, dict)):
            lines.append(f"  {name:<28} {value:{'.1%' if '_rate' in name else '.5g'}}")
    if optimum := metrics.get("optimum"):
        lines += ["", *sentences(optimum), *[f"Saved in {optimum['file']}"] * bool(optimum["file"])]
    if "out_of_bounds_rate" in metrics:
        lines += ["", _OUT_OF_BOUNDS]
    if compared := metrics.get("against"):
        from epi_lightning.experiments.runs import _against

        lines += ["", *_against.sentences(compared)]
        lines += [_OUT_OF_BOUNDS] * ("out_of_bounds_rate" in compared["metrics"])
        lines += [f"Saved in {compared['file']}, for `report`"] * bool(compared["file"])
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> None:
    from contextlib import redirect_stdout
    from sys import stderr

    from epi_lightning.experiments.runs._evaluate import evaluate
    from epi_lightning.experiments.runs._ground_truth import accuracy, evaluate_reference

    task = arguments.checkpoint, arguments.overrides
    with redirect_stdout(stderr):  # a user's system may print
        if arguments.reference:
            count = 100 if arguments.episodes is None else arguments.episodes
            metrics = evaluate_reference(*task, arguments.reference, count, arguments.seed)
        else:
            names = "config", "against", "episodes", "seed", "optimum"
            metrics = evaluate(*task, **{name: getattr(arguments, name) for name in names})
        if arguments.ground_truth:
            metrics |= accuracy(*task, arguments.seed)
    print(json.dumps(metrics) if arguments.json else describe(metrics))
