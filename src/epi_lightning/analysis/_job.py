"""One run of a sweep, in a process of its own: train or resume, evaluate, write result.json."""

import json
import sys
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning._files import RESULT_VERSION, write_json


def run_job(job_file: str) -> bool:
    """Whether the run finished."""
    from epi_lightning.training._fit import fit

    job = json.loads(Path(job_file).read_text(encoding="utf-8"))
    folder = Path(job["settings"]["run_dir"])
    last = folder / "checkpoints" / "last.ckpt"
    if not last.exists():
        # Stopped before its first checkpoint: there is nothing to keep.
        for stale in (
            folder / "config.yaml",
            *folder.glob("events.out.*"),
            *folder.glob("checkpoints/*"),
        ):
            stale.unlink(missing_ok=True)
        if last.parent.exists():
            last.parent.rmdir()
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
    from epi_lightning.analysis._ground_truth import accuracy, evaluate_reference
    from epi_lightning.training._evaluate import evaluate

    # Each training seed is scored on episodes of its own.
    metrics = evaluate(last, changes, episodes=episodes, seed=summary["seed"])
    if summary["task"] == "oscillator":
        metrics["lqr_cost"] = evaluate_reference(last, changes, "lqr", episodes, summary["seed"])[
            "cost"
        ]
        metrics |= accuracy(last, changes, summary["seed"])
    return metrics


if __name__ == "__main__":
    try:
        sys.exit(0 if run_job(sys.argv[1]) else 3)
    except EpiError as error:
        sys.exit(f"error: {error}")
