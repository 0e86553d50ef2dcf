"""A sweep that an earlier release began goes on in its folders, under the defaults of its day."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any


def defaults_of(entry: Mapping[str, Any]) -> int:
    """The config version under which a run in sweep.json was planned."""
    return int(entry.get("defaults", 1))


def earlier_config(
    folder: Path, entry: Mapping[str, Any], command: str, version: int
) -> Path | None:
    """That of `entry`'s run, if the same command began it before `version` renamed its folder."""
    if entry.get("command") != command or defaults_of(entry) >= version:
        return None
    stored = folder / entry["folder"] / "config.yaml"
    return stored if stored.exists() and stored.stat().st_size else None
