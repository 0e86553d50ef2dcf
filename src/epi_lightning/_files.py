"""Writes that either happen whole or leave the old file as it was, by one process at a time."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from epi_lightning._errors import ConfigError, EpiError

# Formats of summary.json, sweep.json and result.json.
SUMMARY_VERSION = SWEEP_VERSION = RESULT_VERSION = 1

LOCK = ".lock"


@contextmanager
def sole_writer(folder: Path, name: str = LOCK, patience: float = 0.0) -> Iterator[None]:
    """The system frees the lock when its process ends, however that happens."""
    lock = FileLock(folder / name, timeout=patience)
    try:
        lock.acquire()
    except Timeout:
        raise EpiError(f"another process is writing {folder}. Stop it, or let it end.") from None
    except OSError as error:
        raise EpiError(f"cannot write {folder}: {error.strerror or error}") from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to. It lies beside `path`: a move across disks is not atomic."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise EpiError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if partial.is_file():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        contents = json.loads(path.read_bytes())
        version = contents["version"] + 0
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ConfigError(f"cannot read {path}: it is damaged or not ours ({error})") from None
    if version > newest_version:
        raise ConfigError(f"{path} is newer than this release reads. Upgrade epi-lightning.")
    return contents
