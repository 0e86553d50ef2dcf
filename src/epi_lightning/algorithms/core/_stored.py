"""Reads checkpoints of every format. They hold tensors and plain data, and reading runs no code.

Format 2 is Lightning's dict with our keys beside its own. Format 1 had only ours.
"""

import pickle
import warnings
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import IO, Any, Self

import torch
from torch import Tensor

from epi_lightning._errors import CheckpointError
from epi_lightning._spec import TaskSpec, TeamSpec
from epi_lightning.config._load import Overrides, load_stored
from epi_lightning.config.plugins._sources import relocated
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._run import RunConfig

FORMAT = "epi_lightning"
VERSION = 2

# Format 1 does not say which built-in algorithm a user's class extends. A setting and a weight do.
_FORMAT_1_MARKS = {
    "epi": ("constraint_discount", "log_margin"),
    "epi_printed": ("exploration_steps", "steps_seen"),
    "macpo": ("trust_region", "actors.0.log_std"),
    "mappo_lag": ("multiplier_rate", "actors.0.log_std"),
    "sac_lag": ("temperature_rate", "log_temperature"),
    "eppo": ("root_iterations", "policy.danger.layers.0.bias"),
    "cbf": ("barrier_rate", "barrier.values.mean"),
    "penalty": ("penalty_scale", "critics.values.mean"),
}


def _read(path: Path, file: Path | IO[bytes]) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise CheckpointError(f"{path} is damaged: a checksum does not match")
        if not isinstance(file, Path):
            file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise CheckpointError(f"cannot read {path}: {error.strerror}") from None
    except pickle.UnpicklingError:
        raise CheckpointError(f"{path} is not an epi_lightning checkpoint") from None
    except CheckpointError:
        raise
    except Exception as error:
        raise CheckpointError(f"{path} is truncated, damaged or not a checkpoint") from error


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    config, weights = contents["config"], contents["state_dict"]
    marked = (
        name
        for name, (setting, weight) in _FORMAT_1_MARKS.items()
        if setting in config["algorithm"] and weight in weights
    )
    return contents | {
        "parent": next(marked, None),
        "policy": None,
        "sources": {},
        "saved_at": str(Path(config["run_dir"] or "", "checkpoints", "last.ckpt")),
    }


@dataclass
class StoredRun:
    path: Path
    contents: dict[str, Any]

    @classmethod
    def open(cls, source: str | Path | IO[bytes]) -> Self:
        """A run's folder stands for its last checkpoint."""
        if isinstance(source, (str, Path)):
            path = Path(source).expanduser()
            path = path / "checkpoints" / "last.ckpt" if path.is_dir() else path
            contents = _read(path, path)
        else:
            path = Path(str(getattr(source, "name", "checkpoint")))
            contents = _read(path, source)
        if not isinstance(contents, dict) or contents.get("format") != FORMAT:
            raise CheckpointError(f"{path} is not an epi_lightning checkpoint")
        version = contents.get("version")
        if not isinstance(version, int) or version > VERSION:
            raise CheckpointError(
                f"{path} has format version {version}, newer than the {VERSION} "
                "that this release reads. Upgrade epi-lightning."
            )
        later = ("parent", "policy", "sources", "saved_at") if version > 1 else ()
        for part in ("config", "task", "state_dict", *later):
            if part not in contents:
                raise CheckpointError(f"{path} is incomplete: it has no '{part}'")
        return cls(path.resolve(), _from_format_1(contents) if version == 1 else contents)

    @property
    def task(self) -> TaskSpec:
        known = {field.name for field in fields(TaskSpec)}
        values = {k: v for k, v in self.contents["task"].items() if k in known}
        values["team"] = TeamSpec(**values["team"]) if values.get("team") else None
        return TaskSpec(**values)

    @property
    def parent(self) -> str | None:
        """The built-in algorithm that this one is, or extends."""
        name = self.contents["config"]["algorithm"]["name"]
        return name if name in ALGORITHMS else self.contents["parent"]

    def settings(self) -> dict[str, Any]:
        """The stored config, with the user's files at the places that they have moved to."""
        sources, saved_at = self.contents["sources"], Path(self.contents["saved_at"])

        def placed(value: Any, key: str) -> Any:
            if isinstance(value, dict) and not key.endswith(("arguments", "init_args")):
                return {name: placed(it, f"{key}.{name}".lstrip(".")) for name, it in value.items()}
            if isinstance(value, list):
                return [placed(item, key) for item in value]
            if isinstance(value, str):
                return relocated(value, sources.get(key), saved_at, self.path)
            return value

        return placed(self.contents["config"], "")

    def config(
        self, overrides: Overrides = (), schema: type[AlgorithmConfig] | None = None
    ) -> RunConfig:
        """Of a user's algorithm, only the settings of `schema`: by default, its parent's."""
        schema = schema or ALGORITHMS.get(self.parent or "", AlgorithmConfig)
        return load_stored(self.settings(), overrides, schema)

    def refuse(self, differences: list[str]) -> None:
        if differences:
            raise CheckpointError(f"{self.path} does not fit: {'; '.join(differences)}")

    def require_shapes(self, stored: dict[str, Tensor], own: dict[str, Tensor]) -> None:
        shapes = [{k: tuple(v.shape) for k, v in weights.items()} for weights in (stored, own)]
        self.refuse(
            [
                f"{name} is {shapes[0].get(name, 'absent')} in the checkpoint "
                f"and {shapes[1].get(name, 'absent')} here"
                for name in sorted(shapes[0] | shapes[1])
                if shapes[0].get(name) != shapes[1].get(name)
            ][:3]
        )
