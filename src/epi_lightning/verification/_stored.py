"""The results of `verify` in a run's folder. None is ever overwritten."""

import itertools
import logging
from pathlib import Path
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning._files import read_json, write_json
from epi_lightning.formats._verifications import FORMAT, VERSION, upgraded_verification
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import FOLDER, fingerprint
from epi_lightning.verification._result import Verification

log = logging.getLogger("epi_lightning")

_EARLIER = "earlier"
STEPS = {"task.max_step", "task.physics_step"}  # of the simulator, and not of the plant


def attempts(results: list[Verification], like: Verification) -> list[Verification]:
    """Those on the plant of `like`, whose files may have moved, and of repeats only the last."""

    def plant(result: Verification) -> Any:
        sources = result["tested"]["sources"]
        changes = {key: it for key, it in result["overrides"].items() if key not in STEPS}
        return changes, {key: it["digests"] for key, it in sources.items()}

    same = [it for it in results if it["tested"] and plant(it) == plant(like)]
    return list({(it["attempt"], it["seed"]): it for it in same}.values())


def verification_files(run: Path) -> list[Path]:
    folders = run / FOLDER / _EARLIER, run / FOLDER
    files = (it for folder in folders for it in sorted(folder.glob("[!.]*.json")))
    return [it for it in files if not it.stem.endswith("-worst")]


def read_verification(path: Path) -> Verification | None:
    """None if the file is another kind of result."""
    try:
        stored = read_json(path, VERSION)
        return upgraded_verification(stored) if stored.get("format") == FORMAT else None
    except (EpiError, KeyError) as error:
        raise EpiError(
            f"{str(error).rstrip('.')}. It may tell of a violation: restore {path}, or move it "
            "out of that folder."
        ) from None


def verifications_of(checkpoint: Checkpoint) -> list[Verification]:
    """Those of these very weights, on any plant, the oldest attempt first."""
    weights, results = fingerprint(checkpoint), verification_files(checkpoint.home)
    own = [it for it in map(read_verification, results) if it and it["policy"] == weights]
    return sorted(own, key=lambda it: it["attempt"])


def worst_case_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-worst.json")


def save(path: Path, result: Verification, worst: dict[str, Any] | None) -> Verification:
    """The result, with its files. A folder that cannot be written must not cost the user it."""

    def placed(file: Path | None) -> Verification:
        found = result["worst_case"]
        found = found and found | {"file": file and str(worst_case_path(file))}
        return result | {"worst_case": found, "file": file and str(file)}

    try:
        if path.is_file() and not _holds(path, placed(path)):
            _set_aside(path)
        if worst:
            write_json(worst_case_path(path), worst)
        write_json(path, placed(path))
    except (EpiError, OSError) as error:
        log.warning("the result is not saved in %s: %s", path.parent, error)
        return placed(None)
    return placed(path)


def _holds(path: Path, result: Verification) -> bool:
    try:
        return read_json(path, VERSION) == result
    except EpiError:
        return False


def _set_aside(path: Path) -> None:
    (folder := path.parent / _EARLIER).mkdir(exist_ok=True)
    names = (folder / f"{path.stem}.{number:03}.json" for number in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    if worst_case_path(path).exists():
        worst_case_path(path).rename(worst_case_path(aside))
    path.rename(aside)
