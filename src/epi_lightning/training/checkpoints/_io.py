"""Stands between a Trainer and the disk, so that its checkpoints are ours."""

import io
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import __version__ as lightning_version
from lightning.pytorch.plugins.io import CheckpointIO, TorchCheckpointIO

from epi_lightning._errors import CheckpointError, ConfigError
from epi_lightning._files import replacing
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.core._stored import FORMAT, VERSION
from epi_lightning.config._layers import flatten
from epi_lightning.config._recipe import built_in_parent
from epi_lightning.config.plugins._sources import record_sources
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._stored_policy import describe_policy

log = logging.getLogger("epi_lightning")

SAME_NETWORKS = ("algorithm.activation", "task.origin")
SAME_RUN = ("algorithm.name", *SAME_NETWORKS, "algorithm.optimiser", "task.name", "task.partition")


def _serialised(contents: Any) -> io.BytesIO:
    # Through memory: torch's own writer reports a full disk as an internal error.
    data = io.BytesIO()
    torch.save(contents, data)
    return data


def _is_plain(data: io.BytesIO) -> bool:
    data.seek(0)
    return not torch.serialization.get_unsafe_globals_in_checkpoint(data)


def _fits(stored: dict[str, Any], optimiser: torch.optim.Optimizer) -> bool:
    parameters = optimiser.param_groups[0]["params"]
    return len(stored["param_groups"][0]["params"]) == len(parameters) and all(
        state.get("mean", state.get("exp_avg", parameters[i])).numel() == parameters[i].numel()
        for i, state in stored["state"].items()
    )


class RunCheckpointIO(CheckpointIO):
    """Saves atomically, with all that `load_policy` needs. Loads every format, checked."""

    def __init__(self, config: RunConfig, model: Algorithm, inner: CheckpointIO) -> None:
        super().__init__()
        self._config, self._model, self.inner = config, model, inner
        self._sources = record_sources(flatten(asdict(config)))  # as they were when training began
        self._left_out: set[str] = set()

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "state_dict" not in checkpoint:  # bare weights, on their way home from a forked rank
            self.inner.save_checkpoint(checkpoint, path, storage_options)
            return
        model = self._model
        for name, tensor in checkpoint["state_dict"].items():
            if not tensor.isfinite().all():
                raise CheckpointError(f"{name} is not finite, so {path} was left as it was")
        contents: dict[str, Any] = checkpoint | {
            "format": FORMAT,
            "version": VERSION,
            "config": asdict(self._config),
            "task": asdict(model.task),
            "parent": built_in_parent(type(model.config)),
            "policy": describe_policy(model.policy),
            "sources": self._sources,
            "saved_at": str(Path(path).resolve()),
        }
        if (states := checkpoint.get("optimizer_states")) is not None:
            contents["optimisers"] = dict(zip(model.descent.optimisers, states, strict=False))
        if not _is_plain(data := _serialised(contents)):
            contents["callbacks"] = self._plain_entries(contents.get("callbacks", {}))
            data = _serialised(contents := self._plain_entries(contents))
        if type(self.inner) is not TorchCheckpointIO or "://" in str(path):
            self.inner.save_checkpoint(contents, path, storage_options)
            return
        with replacing(Path(path)) as partial:
            partial.write_bytes(data.getbuffer())

    def _plain_entries(self, entries: dict[str, Any]) -> dict[str, Any]:
        """One object of a user's class would keep the whole file from loading."""
        plain = {key: value for key, value in entries.items() if _is_plain(_serialised(value))}
        for key in entries.keys() - plain.keys() - self._left_out:
            if key in ("config", "task", "state_dict", "run"):
                raise CheckpointError(f"a checkpoint's '{key}' must be tensors and plain data")
            self._left_out.add(key)
            log.warning("checkpoints leave out '%s': it is not tensors and plain data", key)
        return plain

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        if "://" in str(path):
            with get_filesystem(path).open(path, "rb") as file:
                stored = Checkpoint.open(file)
        else:
            stored = Checkpoint.open(path)
        model, contents = self._model, dict(stored.contents)
        resuming = model.trainer.state.fn == "fit"
        stored.require_fit(self._config, model.task, SAME_RUN if resuming else SAME_NETWORKS)
        if stored.task.mean_dt != model.task.mean_dt:
            stored.refuse(["its networks know another clock: use epi.build(..., ckpt_path=...)"])
        contents["state_dict"] = model._fitting_weights(stored)
        if resuming:
            stored.require_interface(model.task)
            require_resumable(stored, self._config)
            contents["optimizer_states"] = self._optimiser_states(contents)
        # Lightning's place in its loops follows from the iteration, so it is never restored.
        contents.pop("loops", None)
        return {
            "pytorch-lightning_version": lightning_version,
            "callbacks": {},
            "lr_schedulers": [],
        } | contents

    def _optimiser_states(self, contents: dict[str, Any]) -> list[dict[str, Any]]:
        """By name. One that a later release has added, or reshaped, starts afresh."""
        stored, own = contents["optimisers"], self._model.descent.optimisers
        states = [
            stored[name] if name in stored and _fits(stored[name], it) else it.state_dict()
            for name, it in own.items()
        ]
        return states + contents.get("optimizer_states", [])[len(stored) :]

    def remove_checkpoint(self, path: Any) -> None:
        self.inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self.inner.teardown()


def require_resumable(stored: Checkpoint, config: RunConfig) -> None:
    if not {"run", "optimisers", "replay"} <= stored.contents.keys():
        raise CheckpointError(
            f"{stored.path} holds weights alone, so it cannot be resumed. init_from starts from it."
        )
    if (done := stored.contents["run"]["iteration"]) > config.last_iteration:
        raise ConfigError(f"iterations is {config.iterations}, but the checkpoint has run {done}")
    keys = stored.task_changed(config)
    if (
        config.risk not in (None, stored.contents.get("tests", {}).get("risk"))
        and done == config.last_iteration
    ):
        raise ConfigError(
            f"the checkpoint has run all {done} iterations, so nothing would be trained for the "
            "new risk. Raise `extra_iterations`, or give that risk to `verify`."
        )
    if keys and not stored.goes_on(config):
        raise ConfigError(
            f"the checkpoint has run all {done} iterations, so nothing would be trained with the "
            f"new {keys[0]}. Raise `iterations`, or give that override to `evaluate`."
        )
