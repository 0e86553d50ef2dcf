"""The Trainer that `fit` makes of the `trainer.*` settings."""

import ctypes
import inspect
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import callbacks as lightning_callbacks
from lightning.pytorch import loggers as lightning_loggers
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.plugins._classes import describe, import_class
from epi_lightning.config.plugins._components import COMPONENT_KEYS, components
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.training._build import STOP_KEYS
from epi_lightning.training._ranks import Ranks, trainer_placement
from epi_lightning.training.callbacks._epigraph import ActiveBranch, ZTrajectory
from epi_lightning.training.callbacks._monitoring import FramesBoard, Progress

_DEFAULTS: dict[str, Any] = {"enable_model_summary": False, "num_sanity_val_steps": 0}
_LONG_RUN, _ITS_LOGGING_STEPS = 100, 4  # iterations; a shorter run logs every one
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in malloc.h


def _class_at(path: str) -> type:
    if ":" in path or "." in path:
        return import_class(path if ":" in path else ":".join(path.rsplit(".", 1)))
    homes = lightning_callbacks, lightning_loggers
    known = {name: getattr(home, name) for home in homes for name in home.__all__}
    known |= {kind.__name__: kind for kind in (ActiveBranch, ZTrajectory)}
    if path not in known:
        raise ConfigError(f"Lightning has no logger or callback '{path}'. {suggest(path, known)}")
    return known[path]


def _instances(value: Any, key: str, base: type, folder: Path) -> list[Any]:
    made = []
    for path, arguments in components(value, key):
        kind = _class_at(path)
        if not issubclass(kind, base):
            raise ConfigError(f"{key}: {path} is not a Lightning {base.__name__}")
        for name, argument in arguments.items():
            if isinstance(argument, dict) and "class_path" in argument:
                (arguments[name],) = _instances(argument, f"{key}: {name}", object, folder)
        if base is Logger and "save_dir" in inspect.signature(kind).parameters:
            arguments = {"save_dir": str(folder)} | arguments
        try:
            made.append(kind(**arguments))
        except Exception as error:
            raise ConfigError(f"{key}: cannot make a {kind.__name__}: {describe(error)}") from error
    return made


def make_trainer(
    config: RunConfig, ranks: Ranks, folder: Path, frames: int, ours: list[Callback]
) -> Trainer:
    """`frames` are those already done. The user's loggers and callbacks come before `ours`."""
    settings = config.trainer
    loggers = _instances(settings.get("logger"), "trainer.logger", Logger, folder)
    callbacks = _instances(settings.get("callbacks"), "trainer.callbacks", Callback, folder)
    shown: list[Callback] = [ActiveBranch()]
    if settings.get("logger", True):
        loggers.append(FramesBoard(folder, frames))
        shown.append(ZTrajectory())
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if settings.get("enable_progress_bar", True) and not has_bar:
        shown.append(Progress())
    callbacks += [it for it in shown if not any(isinstance(own, type(it)) for own in callbacks)]
    callbacks += ours
    passed = {k: v for k, v in settings.items() if k not in (*STOP_KEYS, *COMPONENT_KEYS)}
    arguments: dict[str, Any] = _DEFAULTS | passed | trainer_placement(config, ranks)
    every = _ITS_LOGGING_STEPS if config.iterations >= _LONG_RUN else 1
    arguments.setdefault("log_every_n_steps", every)
    arguments["enable_progress_bar"] = has_bar
    arguments["enable_checkpointing"] = any(isinstance(it, Checkpoint) for it in callbacks)
    try:
        return Trainer(
            max_epochs=1,
            logger=loggers or False,
            callbacks=callbacks,
            use_distributed_sampler=False,
            # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt that it finds here.
            default_root_dir=folder / "checkpoints",
            **arguments,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise ConfigError(f"Lightning refused the trainer.* settings: {error}") from None


def _keep_freed_memory() -> None:
    """glibc returns each large tensor's pages, and faulting them in again can take a sixth of a
    run. This cannot be put back, but it changes no result."""
    if platform.libc_ver()[0] == "glibc":
        for option, size in ((_MMAP_THRESHOLD, 2**25), (_TRIM_THRESHOLD, 2**28)):
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def process_settings(threads: int) -> Iterator[None]:
    """Puts back what a Trainer, its ranks and `threads` change for the whole process."""
    names = "CUBLAS_WORKSPACE_CONFIG", "GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"
    variables = {name: os.environ[name] for name in names if name in os.environ}
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark, threads_before = torch.backends.cudnn.benchmark, torch.get_num_threads()
    torch.set_num_threads(threads)
    _keep_freed_memory()
    try:
        yield
    finally:
        torch.set_num_threads(threads_before)
        torch.backends.cudnn.benchmark = benchmark
        if (deterministic, warn_only) != (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        ):
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(variables)
