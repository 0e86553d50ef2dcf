"""The checkpoint format: tensors and plain data only, so it loads with `weights_only`."""

import io
import pickle
import warnings
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from epi_lightning._distributed import gather
from epi_lightning._errors import CheckpointError
from epi_lightning._files import replacing
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._base import Algorithm
from epi_lightning.algorithms._registry import build_algorithm
from epi_lightning.config._load import Overrides, flatten, load_stored
from epi_lightning.config._run import RunConfig
from epi_lightning.training._state import RunState

FORMAT = "epi_lightning"
VERSION = 1

_TASK_WORDS = {
    "action_sizes": "the agents' action sizes are",
    "observation_dim": "the observation size is",
    "state_dim": "the state size is",
    "constraints": "the number of constraints is",
}


def snapshot(config: RunConfig, algorithm: Algorithm, state: RunState) -> dict[str, Any]:
    """Every rank must call this. No generator is stored: each is seeded from the iteration."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "config": asdict(config),
        "task": asdict(algorithm.task),
        "run": asdict(state),
        "state_dict": algorithm.state_dict(),
        "optimisers": {name: it.state_dict() for name, it in algorithm.descent.optimisers.items()},
        "replay": gather(algorithm.replay.dump()) if algorithm.replay else [],
    }


def save(contents: dict[str, Any], path: Path) -> None:
    for name, tensor in contents["state_dict"].items():
        if not tensor.isfinite().all():
            raise CheckpointError(f"{name} is not finite, so {path} was left as it was")
    # Through memory: torch's own writer reports a full disk as an internal error.
    data = io.BytesIO()
    torch.save(contents, data)
    with replacing(path) as partial:
        partial.write_bytes(data.getbuffer())


def _read(path: Path) -> Any:
    damaged = f"{path} is truncated, damaged or not a checkpoint"
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise CheckpointError(f"{path} is damaged: a checksum does not match")
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise CheckpointError(f"cannot read {path}: {error.strerror}") from None
    except pickle.UnpicklingError:
        raise CheckpointError(f"{path} is not an epi_lightning checkpoint") from None
    except CheckpointError:
        raise
    except Exception as error:
        raise CheckpointError(damaged) from error


@dataclass
class Checkpoint:
    path: Path
    contents: dict[str, Any]

    @classmethod
    def open(cls, path: str | Path) -> "Checkpoint":
        """A run's folder stands for its last checkpoint."""
        path = Path(path).expanduser()
        if path.is_dir():
            path = path / "checkpoints" / "last.ckpt"
        contents = _read(path)
        if not isinstance(contents, dict) or contents.get("format") != FORMAT:
            raise CheckpointError(f"{path} is not an epi_lightning checkpoint")
        if not isinstance(contents.get("version"), int) or contents["version"] > VERSION:
            raise CheckpointError(
                f"{path} has format version {contents.get('version')}, newer than the {VERSION} "
                "that this release reads. Upgrade epi-lightning."
            )
        for part in ("config", "task", "run", "state_dict", "optimisers", "replay"):
            if part not in contents:
                raise CheckpointError(f"{path} is incomplete: it has no '{part}'")
        return cls(path.resolve(), contents)

    @property
    def task(self) -> TaskSpec:
        return TaskSpec(**self.contents["task"])

    @property
    def run(self) -> RunState:
        return RunState(**self.contents["run"])

    def config(self, overrides: Overrides = ()) -> RunConfig:
        return load_stored(self.contents["config"], overrides)

    def algorithm(self) -> Algorithm:
        """The trained networks, without their task."""
        algorithm = build_algorithm(self.config().algorithm, self.task, KnownTerms())
        self.load_weights(algorithm)
        return algorithm.eval().requires_grad_(False)

    def _misfit(self, differences: list[str]) -> None:
        if differences:
            raise CheckpointError(f"{self.path} does not fit: {'; '.join(differences)}")

    def task_differences(self, task: TaskSpec) -> list[str]:
        return [
            f"{words} {getattr(self.task, name)} in the checkpoint and {getattr(task, name)} here"
            for name, words in _TASK_WORDS.items()
            if getattr(self.task, name) != getattr(task, name)
        ]

    def require_fit(self, config: RunConfig, task: TaskSpec, keys: tuple[str, ...]) -> None:
        """The task's sizes, and the settings of `keys`, must be the checkpoint's."""
        changed = self.changed_settings(config)
        named = [
            f"{key} is {changed[key][0]} in the checkpoint and {changed[key][1]} here"
            for key in keys
            if key in changed
        ]
        self._misfit(named + self.task_differences(task))

    def changed_settings(self, config: RunConfig) -> dict[str, tuple[Any, Any]]:
        before, after = flatten(asdict(self.config())), flatten(asdict(config))
        return {k: (v, after[k]) for k, v in before.items() if k in after and v != after[k]}

    def load_weights(self, algorithm: Algorithm) -> None:
        stored: dict[str, Tensor] = algorithm._upgrade_state(self.contents["state_dict"])
        shapes = [
            {name: tuple(tensor.shape) for name, tensor in weights.items()}
            for weights in (stored, algorithm.state_dict())
        ]
        self._misfit(
            [
                f"{name} is {shapes[0].get(name, 'absent')} in the checkpoint "
                f"and {shapes[1].get(name, 'absent')} here"
                for name in sorted(shapes[0] | shapes[1])
                if shapes[0].get(name) != shapes[1].get(name)
            ][:3]
        )
        algorithm.load_state_dict(stored)

    def load_training(self, algorithm: Algorithm, rank: int, ranks: int) -> None:
        self.load_weights(algorithm)
        for name, optimiser in algorithm.descent.optimisers.items():
            if name in self.contents["optimisers"]:
                optimiser.load_state_dict(self.contents["optimisers"][name])
        stored = [rows for rows in self.contents["replay"] if rows is not None]
        if algorithm.replay and len(stored) == ranks:
            algorithm.replay.restore(stored[rank])
        elif algorithm.replay and stored:
            # Another number of ranks: interleave by age, then deal the rows out.
            shortest = min(map(len, stored))
            merged = torch.stack([rows[-shortest:] for rows in stored], 1).flatten(0, 1)
            algorithm.replay.restore(merged[rank::ranks])
