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
from epi_lightning._files import SWEEP_VERSION, sole_writer, write_json
from epi_lightning.config._load import Overrides, flatten, log_warnings, written_keys
from epi_lightning.config._machine import available_cores
from epi_lightning.config._study import PlannedRun, Study, read_study
from epi_lightning.config.plugins._classes import require_importable_elsewhere
from epi_lightning.config.schema._run import CONFIG_VERSION, RunConfig
from epi_lightning.experiments.runs._results import read_json, read_sweep, rows_of, write_csv
from epi_lightning.experiments.sweeps._executors import run_locally
from epi_lightning.experiments.sweeps._job import is_finished
from epi_lightning.experiments.sweeps._slurm import require_submitit, run_on_slurm
from epi_lightning.tasks._settings import found_settings, load_config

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
    runs = plan.runs(found_settings)
    log_warnings(warning for run in runs for warning in run.warnings)
    for run in runs:
        for key in ("task", "algorithm"):
            require_importable_elsewhere(getattr(run.settings, key).name, f"{key}.name", "a sweep")
    if slurm is not None:
        require_submitit()
    folder = Path(output or Path("runs", plan.name)).expanduser().resolve()
    with sole_writer(folder):
        return _carry_out(plan, runs, folder, jobs or available_cores(), slurm)


def _carry_out(
    plan: Study, runs: list[PlannedRun], folder: Path, jobs: int, slurm: Mapping[str, Any] | None
) -> dict[str, Any]:
    threads = max(1, available_cores() // jobs) if slurm is None else 0
    waiting = _write_jobs(plan, runs, folder, threads)
    distinct = len({run.folder_name for run in runs})
    log.info("%s: %d runs, %d already finished", folder, distinct, distinct - len(waiting))
    failed = []
    outcomes = run_locally(waiting, jobs) if slurm is None else run_on_slurm(waiting, folder, slurm)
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


def _earlier_settings(run: PlannedRun, own: Path) -> RunConfig | None:
    """Those of the same run as an earlier release began it, under the defaults of its day."""
    stored = own / "config.yaml"
    if not (stored.exists() and stored.stat().st_size):
        return None
    settings = load_config(stored)
    before, now = flatten(asdict(settings)), flatten(asdict(run.settings))
    keys = written_keys(run.overrides[0].removeprefix("--config="), run.overrides[1:], run.settings)
    return settings if all(before.get(key) == now.get(key) for key in keys - {"run_dir"}) else None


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
        key, own = (run.config, run.variant, run.settings.seed), folder / run.folder_name
        command = shlex.join(["python", "-m", "epi_lightning", "fit", *run.overrides])
        earlier, entry = None, entries.get(key)
        if entry and entry["command"] == command and entry.get("defaults", 1) < CONFIG_VERSION:
            earlier = _earlier_settings(run, folder / entry["folder"])
            own = folder / entry["folder"] if earlier else own
        entries[key] = {
            "config": run.config,
            "variant": run.variant,
            "seed": run.settings.seed,
            "folder": own.name,
            "command": command,
            "defaults": entry.get("defaults", 1) if entry and earlier else CONFIG_VERSION,
        }
        if is_finished(own, [plan.episodes, evaluations]):
            continue
        settings = asdict(earlier or run.settings) | {"run_dir": str(own)}
        settings["physics_threads"] = settings["physics_threads"] or threads
        waiting[own] = own / "job.json"
        write_json(
            waiting[own],
            {"settings": settings, "episodes": plan.episodes, "evaluations": evaluations},
        )
    manifest = {"version": SWEEP_VERSION, "title": plan.title, "runs": list(entries.values())}
    write_json(folder / "sweep.json", manifest)
    return list(waiting.values())
