"""Plans many runs and gathers their rows. Running a sweep again carries it on."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from epi_lightning._errors import ConfigError
from epi_lightning._files import RESULT_VERSION, SWEEP_VERSION, write_json
from epi_lightning.analysis._executors import run_locally, run_on_slurm, slurm_executor
from epi_lightning.analysis._results import read_json, read_sweep, rows_of, write_csv
from epi_lightning.config._load import Overrides
from epi_lightning.config._machine import available_cores
from epi_lightning.config._study import PlannedRun, Study, read_study

log = logging.getLogger("epi_lightning")


def sweep(
    study: str | Path | None = None,
    overrides: Overrides = (),
    *,
    config: str | Path | None = None,
    seeds: Sequence[int] = (),
    output: str | Path | None = None,
    quick: bool = False,
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Run a study, or a grid over one `config`; "key=a,b" in `overrides` is an axis.

    `slurm` holds submitit's executor parameters. Returns the `output` folder, the result `rows`,
    and the folders of the runs that `failed`.
    """
    plan = _plan(study, config, quick)
    plan.seeds = list(seeds) or plan.seeds
    plan.extend(overrides)
    if jobs is not None and jobs < 1:
        raise ConfigError(f"jobs must be 1 or more, not {jobs}")
    runs = plan.runs()
    executor = None if slurm is None else slurm_executor()
    folder = Path(output or Path("runs", plan.name)).expanduser().resolve()
    jobs = jobs or available_cores()
    waiting = _write_jobs(
        plan, runs, folder, threads=0 if executor else max(1, available_cores() // jobs)
    )
    distinct = len({run.folder_name for run in runs})
    log.info("%s: %d runs, %d already finished", folder, distinct, distinct - len(waiting))
    failed = []
    outcomes = (
        run_on_slurm(executor, waiting, folder, slurm or {})
        if executor
        else run_locally(waiting, jobs)
    )
    with closing(outcomes), tqdm(total=len(waiting), unit="run", disable=not waiting) as bar:
        for job, problem in outcomes:
            if problem:
                failed.append(str(job.parent))
                log.warning("%s failed: %s", job.parent.name, problem)
            write_csv(folder / "results.csv", rows_of(read_sweep(folder)))
            bar.update()
    rows = rows_of(read_sweep(folder))
    write_csv(folder / "results.csv", rows)
    return {"output": str(folder), "rows": rows, "failed": failed}


def _plan(study: str | Path | None, config: str | Path | None, quick: bool) -> Study:
    if study is not None and config is None:
        return read_study(study, quick)
    if study is not None or config is None or quick:
        raise ConfigError("give either a study, which may be quick, or a config to vary")
    return Study(f"{Path(config).stem}-sweep", Path(config).stem, [str(config)])


def _write_jobs(plan: Study, runs: list[PlannedRun], folder: Path, threads: int) -> list[Path]:
    """Record the sweep, and return the job files of the runs that are not finished."""
    evaluations = plan.evaluations or {"": []}
    listed = (
        read_json(folder / "sweep.json", SWEEP_VERSION)["runs"]
        if (folder / "sweep.json").exists()
        else []
    )
    # Runs from an earlier call stay listed, unless this one replaces them.
    entries = {(entry["config"], entry["variant"], entry["seed"]): entry for entry in listed}
    waiting = {}
    for run in runs:
        own = folder / run.folder_name
        entries[run.config, run.variant, run.settings.seed] = {
            "config": run.config,
            "variant": run.variant,
            "seed": run.settings.seed,
            "folder": run.folder_name,
            "command": shlex.join(["python", "-m", "epi_lightning", "fit", *run.overrides]),
        }
        result, asked = own / "result.json", [plan.episodes, evaluations]
        if result.exists() and read_json(result, RESULT_VERSION)["asked"] == asked:
            continue
        settings = asdict(run.settings) | {"run_dir": str(own)}
        settings["physics_threads"] = settings["physics_threads"] or threads
        waiting[own] = own / "job.json"
        write_json(
            waiting[own],
            {"settings": settings, "episodes": plan.episodes, "evaluations": evaluations},
        )
    manifest = {"version": SWEEP_VERSION, "title": plan.title, "runs": list(entries.values())}
    write_json(folder / "sweep.json", manifest)
    return list(waiting.values())
