"""A checkpoint as tensors and plain data. Nothing here runs or opens what it names."""

import pickle
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import torch
from torch import Tensor

from epi_lightning._errors import CheckpointError
from epi_lightning._problem import Problem
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.formats._checkpoints import FORMAT, VERSION, upgraded_checkpoint, upgraded_task

__all__ = ["FORMAT", "VERSION", "StoredRun"]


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
        return cls(path.resolve(), upgraded_checkpoint(contents, path))

    @property
    def task(self) -> Problem:
        return upgraded_task(self.contents["task"])

    @property
    def parent(self) -> str | None:
        """The built-in algorithm that this one is, or extends."""
        names = self.contents["config"]["algorithm"]["name"], self.contents["parent"]
        return next((name for name in names if name in ALGORITHMS), None)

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
