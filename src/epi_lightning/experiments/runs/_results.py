"""Finished runs read back from their folders, and tables of them."""

import csv
import io
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from epi_lightning._files import (
    RESULT_VERSION,
    SUMMARY_VERSION,
    SWEEP_VERSION,
    read_json,
    write_text,
)

log = logging.getLogger("epi_lightning")

Row = dict[str, Any]
T = TypeVar("T")
ENDS = "success_rate", "failure_rate"  # worth showing only where episodes do end so


@dataclass
class Result:
    folder: Path
    study: str
    task: str
    variant: str
    command: str
    summary: dict[str, Any]
    evaluations: dict[str, dict[str, Any]]  # metrics by label; "" is the task as trained


def read_sweep(folder: Path) -> list[Result]:
    manifest, results = read_json(folder / "sweep.json", SWEEP_VERSION), []
    for entry in manifest["runs"]:
        own = folder / entry["folder"]
        if (own / "result.json").exists():
            summary = read_json(own / "summary.json", SUMMARY_VERSION)
            metrics = read_json(own / "result.json", RESULT_VERSION)["metrics"]
            task = Path(entry["config"]).stem
            results.append(
                Result(
                    own,
                    manifest["title"],
                    task,
                    entry["variant"],
                    entry["command"],
                    summary,
                    metrics,
                )
            )
    return results


def read_results(path: Path) -> list[Result]:
    """A run's folder, a sweep's, or a folder of either."""
    if (path / "sweep.json").exists():
        results = read_sweep(path)
        if missing := len(read_json(path / "sweep.json", SWEEP_VERSION)["runs"]) - len(results):
            log.warning("%s: %d runs are unfinished, and are left out", path, missing)
        return results
    if (path / "summary.json").exists():
        summary = read_json(path / "summary.json", SUMMARY_VERSION)
        return [
            Result(
                path,
                "",
                summary["task"],
                summary["algorithm"],
                "",
                summary,
                {"": summary["metrics"]},
            )
        ]
    if (path / "config.yaml").exists():
        log.warning("%s has no summary.json yet, and is left out", path)
        return []
    inside = sorted(child for child in path.iterdir() if child.is_dir() and not child.is_symlink())
    return [result for child in inside for result in read_results(child)]


def rows_of(results: Iterable[Result]) -> list[Row]:
    """One row for each evaluation of each run."""
    rows = []
    for result in results:
        summary = result.summary
        for label, metrics in result.evaluations.items():
            row = {"task": result.task, "variant": result.variant, "evaluation": label}
            row |= {"seed": summary["seed"]}
            row |= {name: value for name, value in metrics.items() if not isinstance(value, list)}
            row |= {
                key: summary[key] for key in ("algorithm", "iteration", "frames", "cpu_seconds")
            }
            rows.append(row | {"run": result.folder.name, "command": result.command})
    return rows


def grouped(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.6g}"
    # A spreadsheet would run this as a formula.
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else value
    )


def write_csv(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
    write_text(path, "\ufeff" * (not text.getvalue().isascii()) + text.getvalue())
