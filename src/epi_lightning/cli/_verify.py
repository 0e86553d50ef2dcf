"""Bound a policy's chance of a violation, and find its worst case and margins."""

import argparse
import json
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

TAKES_OVERRIDES = True
EXAMPLES = (
    "runs/my_run --risk 1e-3 --confidence 0.95",
    "runs/my_run --episodes 100000 --search 0 --no_margins --json",
    "pid.py:PID --config plants/tanks",
    "runs/my_run --vary task.gain --vary task.noise.variance=1e-3",
)


def number(word: str) -> int | float:
    """So that a count may be written 1e5."""
    return int(word) if word.isdecimal() else float(word)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "checkpoint",
        metavar="CKPT",
        help="a checkpoint, a run's folder, or a controller: file.py:Class",
    )
    add("--config", "-c", metavar="FILE", help="the task on which a controller runs")
    add(
        "--risk",
        type=float,
        help="exit with 0 only if this is certified (default: the run's own)",
    )
    add("--confidence", type=float, default=0.95, help="of the bound (default 0.95)")
    add("--episodes", type=number, help="for the bound (default: the fewest that can meet it)")
    add("--seed", type=int, default=0, help="which episodes (default 0)")
    add(
        "--search",
        type=number,
        metavar="EPISODES",
        help="spent on the worst case; 0 for none (default 40000, or 5000 for a slow simulator)",
    )
    add("--no_margins", action="store_true", help="leave out the margins of robustness")
    add(
        "--vary",
        action="append",
        default=[],
        metavar="task.KEY[=LIMIT]",
        help="also find the margin of this number, both ways or towards LIMIT; may be repeated",
    )
    add("--output", "-o", metavar="DIR", help="for a copy of what RUN/verification gets")
    add("--jobs", type=int, help="processes (default: one a core); the result does not change")
    add("--json", action="store_true", help="print one JSON object")


def _table(rows: list[dict[str, str]]) -> list[str]:
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    lines = [columns, *([row[name] for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["", *(("  " + "  ".join(map(str.ljust, line, widths))).rstrip() for line in lines), ""]


def describe(result: dict[str, Any]) -> str:
    from epi_lightning.verification import _result as words

    lines = words.certificate_sentences(result) + _table(words.constraint_rows(result))
    lines += words.worst_case_sentences(result)
    if (
        result["worst_case"]
        and (file := result["worst_case"]["file"])
        and Path(result["checkpoint"]).is_file()
    ):
        command = ["render", result["checkpoint"], "--replay", file, "--output", "worst.gif"]
        lines += [f"To watch it: python -m epi_lightning {shlex.join(command)}", ""]
    if result["margins"]:
        lines += [f"Margins, from {result['margins'][0]['episodes']} episodes at each level:"]
        lines += _table(words.margin_rows(result)) + words.margin_sentences(result)
    return "\n".join(lines + [f"Wrote {result['file']}"] * bool(result["file"])).rstrip()


def run(arguments: argparse.Namespace) -> int:
    from epi_lightning.verification._verify import verify

    names = "config", "risk", "confidence", "episodes", "seed", "search", "vary", "output", "jobs"
    chosen = {name: getattr(arguments, name) for name in names}
    with redirect_stdout(sys.stderr):  # a user's system may print
        result = verify(
            arguments.checkpoint, arguments.overrides, margins=not arguments.no_margins, **chosen
        )
    print(json.dumps(result) if arguments.json else describe(result))
    return 0 if result["certified"] else 1
