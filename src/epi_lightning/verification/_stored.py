"""The results of `verify` in a run's folder. None is ever overwritten."""

import itertools
import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning._files import read_json, write_json
from epi_lightning.config._load import flatten
from epi_lightning.config.plugins._sources import record_sources
from epi_lightning.formats._verifications import FORMAT, VERSION, upgraded_verification
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._interface import interface
from epi_lightning.verification._result import Verification
from epi_lightning.verification.trials._trials import Subject, fingerprint

log = logging.getLogger("epi_lightning")

FOLDER, _EARLIER = "verification", "earlier"


def tested(subject: Subject) -> dict[str, Any]:
    """Which controller and which plant, as JSON gives them back."""
    task = asdict(subject.system.config)
    record = {
        "weights": fingerprint(subject.checkpoint),
        "controller": interface(subject.checkpoint.task),
        "sources": record_sources(flatten(task, "task.")),
        "task": task,
    }
    return json.loads(json.dumps(record, default=str), parse_constant=str)


def same_plant(one: Verification, other: Verification) -> bool:
    """Of two results for one checkpoint. Its files may have moved between them."""

    def plant(result: Verification) -> Any:
        sources = result["tested"]["sources"]
        return result["overrides"], {key: it["digests"] for key, it in sources.items()}

    return bool(one["tested"] and other["tested"]) and plant(one) == plant(other)


def read_verifications(run: Path) -> dict[Path, Verification]:
    """All of a run's, the oldest attempt first. A damaged one may be a refusal, so it raises."""
    found = {}
    for path in sorted((run / FOLDER).rglob("[!.]*.json")):
        if not path.stem.endswith("-worst"):
            stored = read_json(path, VERSION)
            if stored.get("format") == FORMAT:
                found[path] = upgraded_verification(stored)
    return dict(sorted(found.items(), key=lambda it: it[1]["attempt"]))


def verifications_of(checkpoint: Checkpoint) -> list[Verification]:
    """Those of these very weights, on any plant."""
    weights = fingerprint(checkpoint)
    return [it for it in read_verifications(checkpoint.home).values() if it["policy"] == weights]


def worst_case_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-worst.json")


def save(path: Path, result: Verification, worst: dict[str, Any] | None) -> Verification:
    """The result, with its files. A folder that cannot be written must not cost the user it."""

    def placed(file: Path | None) -> Verification:
        found = result["worst_case"]
        found = found and found | {"file": file and str(worst_case_path(file))}
        return result | {"worst_case": found, "file": file and str(file)}

    try:
        if path.is_file() and json.loads(path.read_bytes()) != placed(path):
            _set_aside(path)
        if worst:
            write_json(worst_case_path(path), worst)
        write_json(path, placed(path))
    except (EpiError, OSError, ValueError) as error:
        log.warning("the result is not saved in %s: %s", path.parent, error)
        return placed(None)
    return placed(path)


def _set_aside(path: Path) -> None:
    (folder := path.parent / _EARLIER).mkdir(exist_ok=True)
    names = (folder / f"{path.stem}.{number}.json" for number in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    if worst_case_path(path).exists():
        worst_case_path(path).rename(worst_case_path(aside))
    path.rename(aside)
