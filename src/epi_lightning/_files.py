"""Writes that either happen whole or leave the old file as it was."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError

# Formats of summary.json, sweep.json and result.json.
SUMMARY_VERSION = SWEEP_VERSION = RESULT_VERSION = 1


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
