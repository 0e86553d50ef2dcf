"""One training run, from its settings to its summary."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from epi_lightning._distributed import leave_ranks
from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._files import SUMMARY_VERSION, write_json, write_text
from epi_lightning.algorithms._base import Algorithm
from epi_lightning.algorithms._registry import build_algorithm
from epi_lightning.config._load import Overrides, load_config, to_yaml
from epi_lightning.config._machine import available_cores
from epi_lightning.config._run import RunConfig
from epi_lightning.config._validate import check_memory
from epi_lightning.envs._episodes import task_spec
from epi_lightning.envs._registry import build_system
from epi_lightning.envs._system import System
from epi_lightning.training._checkpoint import Checkpoint
from epi_lightning.training._evaluate import measure
from epi_lightning.training._folder import claim_folder, short_name
from epi_lightning.training._monitoring import Progress, TensorBoard
from epi_lightning.training._quiet import quiet_libraries
from epi_lightning.training._ranks import (
    Ranks,
    find_ranks,
    other_ranks,
    trainer_placement,
)
from epi_lightning.training._rollouts import RolloutData
from epi_lightning.training._state import RunState
from epi_lightning.training._supervision import Bookkeeper, GracefulStop, Saver, Validator

log = logging.getLogger("epi_lightning")

# An iteration is this project's step and its epoch, so each of these counts iterations.
_STOP_KEYS = ("max_steps", "max_epochs", "limit_train_batches", "fast_dev_run")
_OUR_CALLBACKS = ("enable_progress_bar", "enable_checkpointing", "logger", "log_every_n_steps")
_SAME_NETWORKS = ("algorithm.name", "algorithm.activation")
_SAME_RUN = (*_SAME_NETWORKS, "algorithm.optimiser", "task.name", "task.partition")


def resolve(
    config: str | Path | Mapping[str, Any] | None, overrides: Overrides, resumed: Checkpoint | None
) -> RunConfig:
    if config is not None:
        return load_config(config, overrides)
    if resumed is None:
        raise ConfigError("give a config to start a run, or a checkpoint to resume one")
    stored = resumed.contents["config"]
    trainer = {key: value for key, value in stored["trainer"].items() if key not in _STOP_KEYS}
    return load_config(stored | {"trainer": trainer}, overrides)


def fit(
    config: str | Path | Mapping[str, Any] | None = None,
    overrides: Overrides = (),
    *,
    ckpt_path: str | Path | None = None,
) -> dict[str, Any]:
    """Train, or resume from `ckpt_path`, and return what `summary.json` holds.

    `config` is a file, a shipped config's name or a mapping. `overrides` is a list of
    "key=value" or a dict of dotted keys.
    """
    resumed = Checkpoint.open(ckpt_path) if ckpt_path else None
    settings = resolve(config, overrides, resumed)
    check_memory(settings)
    ranks = find_ranks(settings)
    with ExitStack() as stack:
        stack.enter_context(quiet_libraries(ranks.rank))
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.torch_threads)
        return _run(settings, resumed, ranks, stack)


def _prepare(
    config: RunConfig, system: System, resumed: Checkpoint | None, ranks: Ranks
) -> Algorithm:
    source = resumed or (Checkpoint.open(config.init_from) if config.init_from else None)
    task = task_spec(system)
    if source:
        keys: tuple[str, ...] = _SAME_RUN if resumed else _SAME_NETWORKS
        if ":" in config.task.name and ":" in source.contents["config"]["task"]["name"]:
            keys = tuple(key for key in keys if key != "task.name")  # its file may have moved
        source.require_fit(config, task, keys)
        task = replace(task, mean_dt=source.task.mean_dt)  # the networks' unit of time
    algorithm = build_algorithm(config.algorithm, task, system.known_terms(), config.seed)
    if resumed:
        resumed.load_training(algorithm, ranks.rank, ranks.count)
        for key, (before, after) in resumed.changed_settings(config).items():
            if key != "run_dir" and not key.startswith("trainer."):
                log.warning("%s was %s in the checkpoint and is now %s", key, before, after)
    elif source:
        source.load_weights(algorithm)
    return algorithm


def _make_trainer(config: RunConfig, ranks: Ranks) -> Trainer:
    passed = {k: v for k, v in config.trainer.items() if k not in _STOP_KEYS + _OUR_CALLBACKS}
    ours = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    arguments = {
        "enable_model_summary": False,
        **passed,
        **ours,
        **trainer_placement(config, ranks),
    }
    try:
        return Trainer(max_epochs=1, use_distributed_sampler=False, **arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise ConfigError(f"Lightning refused the trainer.* settings: {error}") from None


def _iterations(config: RunConfig, done: int) -> range:
    limits = [config.trainer.get(key) for key in _STOP_KEYS]
    return range(done, min([config.iterations, *(int(n) for n in limits if n and n > 0)]))


def _run(
    config: RunConfig, resumed: Checkpoint | None, ranks: Ranks, stack: ExitStack
) -> dict[str, Any]:
    threads = config.physics_threads or max(1, available_cores() // ranks.per_node)
    system = build_system(config.task, threads)
    algorithm = _prepare(config, system, resumed, ranks)
    state = resumed.run if resumed else RunState()
    state.faults_in_a_row = 0
    if state.iteration > config.iterations:
        raise ConfigError(
            f"iterations is {config.iterations}, but the checkpoint has run {state.iteration}"
        )
    trainer = _make_trainer(config, ranks)

    # All that can be refused has been: only now is a folder made.
    folder = claim_folder(config, resumed) if ranks.rank == 0 else None
    books, stop = Bookkeeper(config, state), GracefulStop()
    saving_to = folder if config.trainer.get("enable_checkpointing", True) else None
    callbacks: list[Callback] = [books, Validator(config, system, state, books)]
    callbacks += [Saver(config, state, saving_to), stop]
    stack.callback(stop.release)
    if folder:
        config.run_dir = str(folder)
        write_text(folder / "config.yaml", to_yaml(config))
        log.info("Run folder: %s", folder)
        if config.trainer.get("logger", True):
            every = config.trainer.get("log_every_n_steps", 1)
            board = TensorBoard(folder, state, books, config.iterations, every)
            callbacks.append(stack.enter_context(closing(board)))
        if config.trainer.get("enable_progress_bar", True):
            callbacks.append(stack.enter_context(closing(Progress(state, config.iterations))))
    trainer.callbacks += callbacks  # type: ignore[attr-defined]

    if iterations := _iterations(config, state.iteration):
        arguments = [f"--config={config.run_dir}/config.yaml"]
        arguments += [f"--ckpt_path={resumed.path}"] if resumed else []
        with other_ranks(ranks, arguments):
            _train(trainer, algorithm, RolloutData(config, system, algorithm, iterations))
    if folder is None:
        return {"status": "finished" if state.iteration == config.iterations else "stopped"}
    summary = _summarise(config, system, algorithm, state, stop.signal)
    write_json(folder / "summary.json", summary)
    return summary


def _train(trainer: Trainer, algorithm: Algorithm, data: RolloutData) -> None:
    try:
        trainer.fit(algorithm, datamodule=data)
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


def _summarise(
    config: RunConfig, system: System, algorithm: Algorithm, state: RunState, signal: int
) -> dict[str, Any]:
    assert config.run_dir is not None
    counts = asdict(state)
    return {
        "version": SUMMARY_VERSION,
        "status": "finished" if state.iteration == config.iterations else "stopped",
        "signal": signal or None,
        "task": short_name(config.task.name),
        "algorithm": short_name(config.algorithm.name),
        "seed": config.seed,
        "run_dir": config.run_dir,
        "checkpoint": str(Path(config.run_dir, "checkpoints", "last.ckpt")),
        "metrics": measure(
            system, algorithm.policy.cpu(), config.evaluation.final_episodes or 100, 0
        ),
        **{key: value for key, value in counts.items() if key not in ("faults_in_a_row", "best")},
    }
