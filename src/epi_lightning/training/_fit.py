"""One training run, from its settings to its summary."""

import logging
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from epi_lightning._distributed import leave_ranks
from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._files import SUMMARY_VERSION, write_json, write_text
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config._load import Overrides, to_yaml
from epi_lightning.config._validate import check_memory
from epi_lightning.config.plugins._classes import controller_name, require_importable_elsewhere
from epi_lightning.systems.core._verdict import verdict
from epi_lightning.tasks._settings import Config
from epi_lightning.training._build import STOP_KEYS, Run, assemble, open_settings
from epi_lightning.training._certifying import Certifying
from epi_lightning.training._conclusion import stored_certificate, with_certificate
from epi_lightning.training._data import RolloutData
from epi_lightning.training._evaluate import measured
from epi_lightning.training._folder import claimed_folder, short_name, task_label
from epi_lightning.training._imitation import Recalling
from epi_lightning.training._pacing import Pacing
from epi_lightning.training._quiet import quiet_libraries
from epi_lightning.training._ranks import Ranks, find_ranks, other_ranks
from epi_lightning.training._traces import Traces, is_built_in, write_traces
from epi_lightning.training._trainer import make_trainer, process_settings
from epi_lightning.training.callbacks._iterations import Counts
from epi_lightning.training.callbacks._saving import BestPolicy, RunCheckpoints
from epi_lightning.training.callbacks._schedule import final_episodes
from epi_lightning.training.callbacks._stopping import GracefulStop
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._io import require_resumable

log = logging.getLogger("epi_lightning")


def fit(
    config: Config | None = None, overrides: Overrides = (), *, ckpt_path: str | Path | None = None
) -> dict[str, Any]:
    """Train, or resume from `ckpt_path`, and return what `summary.json` holds.

    `config` is a file, a shipped config's name or a mapping. `overrides` is a list of
    "key=value" or a dict of dotted keys. It warns if the policy is not certified, misses its goal
    or is no better than it began.
    """
    summary = train(open_settings(config, overrides, ckpt_path))
    if said := summary.get("verdict"):
        if not (summary["certificate"] or {}).get("certified", said["safe"]):
            log.warning("%s", " ".join(said["sentences"]))
        elif said["shortcomings"]:
            log.warning("%s", " ".join(said["shortcomings"].values()))
    return summary


def train(run: Run) -> dict[str, Any]:
    check_memory(config := run.config)
    ranks = find_ranks(config)
    if ranks.count > 1 and not ranks.launched:
        names = {"task.name": config.task.name, "algorithm.name": config.algorithm.name}
        names |= {"task.guard": config.task.guard or "", "init_from": config.init_from or ""}
        for key, name in names.items():
            require_importable_elsewhere(name, key, "trainer.devices above 1")
    with ExitStack() as stack:
        stack.enter_context(quiet_libraries(ranks.rank))
        stack.enter_context(process_settings(config.torch_threads))
        return _run(run, ranks, stack)


def _run(run: Run, ranks: Ranks, stack: ExitStack) -> dict[str, Any]:
    config, resumed = run.config, run.resumed
    model, data = assemble(run, ranks.per_node)
    stack.callback(data.system.close)
    limits = [config.trainer.get(key) for key in STOP_KEYS]
    data.last_iteration = min([config.last_iteration, *(int(n) for n in limits if n and n > 0)])
    data.iterations.last, certifying = config.last_iteration, Certifying(config, data)
    counts, history, pacing = Counts(), [], Pacing(config, data)
    copy = model.policy.state_dict() if controller_name(config.init_from or "") else {}
    if resumed:
        require_resumable(resumed, config)
        copy = resumed.contents.get("copy", {})
        certifying.restore(resumed)
        pacing.restore(resumed)
        counts, history = Counts.stored_in(resumed.contents), resumed.contents["run"]["history"]

    folder = Path(config.run_dir or ".")  # other ranks write nothing
    if ranks.rank == 0:
        folder = stack.enter_context(claimed_folder(config, resumed))
        config.run_dir = str(folder)
    callbacks: list[Callback] = [
        stack.enter_context(closing(GracefulStop(data.iterations))),
        pacing,
        Recalling(data.system, copy),
        certifying,
    ]
    if config.trainer.get("enable_checkpointing", True):
        best = BestPolicy(config, data.system)
        callbacks.append(RunCheckpoints(folder / "checkpoints", config.checkpoint_seconds, best))
    trainer = make_trainer(config, ranks, folder, counts.frames, callbacks)
    if ranks.rank == 0:
        write_text(folder / "config.yaml", to_yaml(config))
        log.info("Run folder: %s", folder)

    if counts.iteration < data.last_iteration and not certifying.is_over:
        arguments = [f"--config={folder}/config.yaml"]
        arguments += [f"--ckpt_path={resumed.path}"] if resumed else []
        with other_ranks(ranks, arguments):
            _fit(trainer, model, data, resumed)
        counts, history = data.iterations.counts, data.history.rows
    certificate = certifying.certificate
    is_over = certificate or certifying.is_over or counts.iteration == config.last_iteration
    status = "finished" if is_over else "stopped"
    if ranks.rank:
        return {"status": status}
    episodes = final_episodes(config, data.task)
    metrics, record = measured(data.system, model.policy.cpu().eval(), episodes, 0)
    checkpoint = folder / "checkpoints" / "last.ckpt"
    said = verdict(data.system, record, history, status == "finished")
    if certificate:
        saved = checkpoint if config.trainer.get("enable_checkpointing", True) else None
        tested = certifying.candidate(model.policy)
        certificate = stored_certificate(certificate, tested, saved, record)
        said = with_certificate(said, certificate, episodes)
    elif status == "stopped" and certifying.tests:
        said["sentences"].append("It is NOT certified: the run was stopped after a failed test.")
    summary = {
        "version": SUMMARY_VERSION,
        "status": status,
        "signal": data.iterations.signal or None,
        "task": task_label(config.task),
        "algorithm": short_name(config.algorithm.name),
        "seed": config.seed,
        "run_dir": config.run_dir,
        "checkpoint": str(checkpoint),
        "metrics": metrics,
        "verdict": said,
        "certificate": certificate,
        "tests": certifying.tests,
        **asdict(counts),
        "history": history,
    }
    if data.task.kind == "ode":  # the other kinds have no graph to miss
        reason = data.system.untraced
        summary["equations"] = {"traced": not reason, "reason": reason}
    if data.task.guarded or not is_built_in(config.task.name):
        write_traces(folder, Traces.sample(data.system, record), counts.iteration)
    write_json(folder / "summary.json", summary)
    return summary


def _fit(trainer: Trainer, model: Algorithm, data: RolloutData, resumed: Checkpoint | None) -> None:
    try:
        trainer.fit(model, datamodule=data, ckpt_path=resumed.path if resumed else None)
    except MisconfigurationException as error:
        raise ConfigError(f"Lightning refused the trainer.* settings: {error}") from error
    except RuntimeError as error:
        lost = isinstance(error, torch.distributed.DistError) or "gloo" in str(error).lower()
        if not lost:
            raise
        raise EpiError(
            f"rank {trainer.global_rank} lost another rank, which died or fell silent. "
            f"Resume from checkpoints/last.ckpt. ({str(error).splitlines()[0]})"
        ) from error
    finally:
        if trainer.world_size > 1:
            leave_ranks()
