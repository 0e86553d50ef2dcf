"""One run of a sweep, in a process of its own: train or resume, evaluate, write result.json."""

import json
import shutil
from pathlib import Path
from typing import Any

from epi_lightning._files import RESULT_VERSION, read_json, sole_writer, write_json

_PATIENCE = 5.0  # s for a requeued job's earlier self to go


def run_job(job_file: str) -> str:
    """Why the run did not finish, if it did not."""
    job = json.loads(Path(job_file).read_text(encoding="utf-8"))
    folder = Path(job["settings"]["run_dir"])
    with sole_writer(folder, ".job.lock", _PATIENCE):
        finished = is_finished(folder, [job["episodes"], job["evaluations"]]) or _run(job, folder)
    return "" if finished else "it was stopped; sweep again to resume"


def is_finished(folder: Path, asked: list[Any]) -> bool:
    result = folder / "result.json"
    return result.exists() and read_json(result, RESULT_VERSION)["asked"] == asked


def _clear_false_start(folder: Path) -> None:
    """A run that stopped before its first checkpoint has nothing to keep."""
    with sole_writer(folder):
        if (folder / "checkpoints" / "last.ckpt").exists():
            return
        for pattern in ("config.yaml", "summary.json", "events.out.*"):
            for stale in folder.glob(pattern):
                stale.unlink()
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)


def _run(job: dict[str, Any], folder: Path) -> bool:
    from epi_lightning.training._fit import fit

    _clear_false_start(folder)
    last = folder / "checkpoints" / "last.ckpt"
    summary = fit(job["settings"], ckpt_path=last if last.exists() else None)
    if summary["status"] != "finished":
        return False
    measured = {
        label: _measure(last, changes, job["episodes"], summary)
        for label, changes in job["evaluations"].items()
    }
    result = {"version": RESULT_VERSION, "asked": [job["episodes"], job["evaluations"]]}
    write_json(folder / "result.json", result | {"metrics": measured})
    return True


def _measure(
    last: Path, changes: list[str], episodes: int, summary: dict[str, Any]
) -> dict[str, Any]:
    from epi_lightning.experiments.runs._evaluate import evaluate
    from epi_lightning.experiments.runs._ground_truth import (
        accuracy,
        beside_optimum,
        evaluate_reference,
    )

    # Each training seed is scored on episodes of its own.
    metrics = evaluate(last, changes, episodes=episodes, seed=summary["seed"])
    if summary["task"] == "oscillator":
        metrics["lqr_cost"] = evaluate_reference(last, changes, "lqr", episodes, summary["seed"])[
            "cost"
        ]
        metrics |= accuracy(last, changes, summary["seed"])
        metrics["beside_optimum"] = beside_optimum(last, changes, summary["seed"])
    return metrics
