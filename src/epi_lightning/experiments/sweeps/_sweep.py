"""Plans many runs and gathers their rows. Running a sweep again carries it on."""

import itertools
import json
import logging
import shlex
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from tqdm import tqdm

from epi_lightning._errors import CheckpointError, ConfigError
from epi_lightning._files import SWEEP_VERSION, sole_writer, write_json
from epi_lightning.config._layers import Overrides, flatten
from epi_lightning.config._load import as_written, log_warnings, read_draft
from epi_lightning.config._machine import available_cores
from epi_lightning.config._study import PlannedRun, Study, read_study
from epi_lightning.config.plugins._classes import require_importable_elsewhere
from epi_lightning.config.plugins._sources import NAMING_CODE, edited_files
from epi_lightning.config.schema._run import CONFIG_VERSION, RunConfig
from epi_lightning.experiments.runs._results import read_json, read_sweep, rows_of, write_csv
from epi_lightning.experiments.sweeps._executors import run_locally
from epi_lightning.experiments.sweeps._job import is_finished
from epi_lightning.experiments.sweeps._slurm import require_submitit, run_on_slurm
from epi_lightning.formats._sweeps import defaults_of, earlier_config
from epi_lightning.tasks._settings import settings_of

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
    runs = plan.runs(settings_of)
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
    write_csv(folder / "results.csv", rows := rows_of(read_sweep(folder)))
    outcomes = run_locally(waiting, jobs) if slurm is None else run_on_slurm(waiting, folder, slurm)
    with closing(outcomes), tqdm(total=len(waiting), unit="run", disable=not waiting) as bar:
        for job, problem in outcomes:
            if problem:
                failed.append(str(job.parent))
                log.warning("%s failed: %s", job.parent.name, problem)
            write_csv(folder / "results.csv", rows := rows_of(read_sweep(folder)))
            bar.update()
    return {"output": str(folder), "rows": rows, "failed": failed}


def _plan(study: str | Path | None, config: str | Path | None, quick: bool) -> Study:
    if study is not None and config is None:
        return read_study(study, quick)
    if study is not None or config is None or quick:
        raise ConfigError("give either a study, which may be quick, or a config to vary")
    return Study(f"{Path(config).stem}-sweep", Path(config).stem, [str(config)])


def _is_stale(own: Path) -> bool:
    """Whether a file of the user's has been edited since this run was trained on it."""
    last, job = own / "checkpoints" / "last.ckpt", own / "job.json"
    if not last.exists():
        return False
    if job.exists():
        settings = flatten(json.loads(job.read_bytes())["settings"])
        if not any(":" in (settings.get(key) or "") for key in NAMING_CODE):
            return False  # and torch need not be imported
    from epi_lightning.training.checkpoints._checkpoint import Checkpoint

    try:
        edited = edited_files(Checkpoint.open(last).contents["sources"])
    except CheckpointError:  # which its job reports, if it needs it
        return False
    if edited:
        log.info("%s has changed since %s ran, which is kept but left out", edited[0], own)
    return bool(edited)


def _has_what_is_written(run: PlannedRun, earlier: RunConfig) -> bool:
    before, now = flatten(asdict(earlier)), flatten(asdict(run.settings))
    return all(before.get(key) == now.get(key) for key in run.written)


def _write_jobs(plan: Study, runs: list[PlannedRun], folder: Path, threads: int) -> list[Path]:
    """Record the sweep, and return the job files of the runs that are not finished."""
    evaluations, manifest = plan.evaluations or {"": []}, folder / "sweep.json"
    listed = read_json(manifest, SWEEP_VERSION)["runs"] if manifest.exists() else []
    is_stale, waiting = cache(_is_stale), {}
    # Runs from an earlier call stay listed, unless they are stale or this one replaces them.
    listed = [entry for entry in listed if not is_stale(folder / entry["folder"])]
    entries = {(entry["config"], entry["variant"], entry["seed"]): entry for entry in listed}
    for run in runs:
        key = run.config, run.variant, run.settings.seed
        command = shlex.join(["python", "-m", "epi_lightning", "fit", *run.overrides])
        stored = earlier_config(folder, entries.get(key, {}), command, CONFIG_VERSION)
        if stored and _has_what_is_written(run, settings := read_draft(stored).resolved({})):
            own, defaults = stored.parent, defaults_of(entries[key])
        else:
            names = (run.folder_name + f"-{number}" * (number > 1) for number in itertools.count(1))
            own = next(folder / name for name in names if not is_stale(folder / name))
            settings, defaults = run.settings, CONFIG_VERSION
        entries[key] = dict(zip(("config", "variant", "seed"), key, strict=True))
        entries[key] |= {"folder": own.name, "command": command, "defaults": defaults}
        if is_finished(own, [plan.episodes, evaluations]):
            continue
        values = as_written(settings) | {"run_dir": str(own)}
        values["physics_threads"] = settings.physics_threads or threads
        waiting[own] = own / "job.json"
        job = {"settings": values, "episodes": plan.episodes, "evaluations": evaluations}
        write_json(waiting[own], job)
    contents = {"version": SWEEP_VERSION, "title": plan.title, "runs": list(entries.values())}
    write_json(manifest, contents)
    return list(waiting.values())
