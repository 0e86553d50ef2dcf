"""One episode as a file: all that was drawn for it, so that it can be run again exactly."""

import hashlib
import logging
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from epi_lightning._errors import ConfigError
from epi_lightning._files import read_json
from epi_lightning._spec import Scenarios
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.config._load import Overrides
from epi_lightning.config.plugins._classes import is_plugin
from epi_lightning.systems.core._episodes import task_spec
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.tasks._registry import build_system
from epi_lightning.training._evaluate import open_run, run_episodes
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.search._latent_space import BATCHES, Run, run_with_noise
from epi_lightning.verification.trials._trials import (
    Extremes,
    fingerprint,
    finite_or_none,
    steady,
    task_changes,
)
from epi_lightning.verification.trials._workers import one_thread

log = logging.getLogger("epi_lightning")

FORMAT = "epi_lightning.worst_case"
VERSION = 1

Chosen = tuple[Algorithm, System, Record]


def _plain(values: np.ndarray) -> list[float | str]:
    """JSON keeps every bit of a finite float, and has no other kind."""
    return [value if np.isfinite(value) else str(value) for value in values.tolist()]


def _names_code(value: Any) -> bool:
    """A file that is passed around must not choose what is imported."""
    return is_plugin(str(value))


def _digest(system: System, record: Record) -> str:
    parts = system.state(record.physics[:, 0]), record.action, record.constraint
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


@dataclass
class Episode:
    start: np.ndarray
    intervals: np.ndarray
    # Some simulators choose their grid, and so their draws, by the longest interval in a batch.
    longest_in_batch: np.ndarray
    noise: list[np.ndarray]
    seed: int

    @classmethod
    def of(cls, run: Run, row: int) -> "Episode":
        intervals = run.scenarios.intervals[row].copy()
        longest = np.concatenate([run.record.dt.max(1), intervals[len(run.record.dt) :]])
        noise = [block[row].copy() for block in run.served["noise"]]
        return cls(run.scenarios.physics[row].copy(), intervals, longest, noise, run.noise_seed)

    def run(self, system: System, policy: nn.Module) -> Record:
        def copies(row: np.ndarray) -> np.ndarray:
            return np.tile(row, (BATCHES[0] if self.noise else 2, 1))

        scenarios = Scenarios(copies(self.start), copies(self.intervals))
        scenarios.intervals[-1] = self.longest_in_batch
        with one_thread():
            noise = list(map(copies, self.noise))
            record, _ = run_with_noise(system, steady(policy), scenarios, noise, self.seed)
        steps = int(record.alive[:, 0].sum())
        names = [field.name for field in fields(record) if field.init]
        return Record(
            **{name: getattr(record, name)[: steps + (name == "physics"), :1] for name in names}
        )


def outcome(record: Record, names: tuple[str, ...], scales: np.ndarray) -> dict[str, Any]:
    """Of a lone episode: the constraint that came nearest or went furthest, how far, and when."""
    extremes = Extremes.of(record, len(names))
    index = int((extremes.worst[0] / scales).argmax())
    values = np.nan_to_num(merged(record.constraint[:, 0], len(names))[:, index], nan=-np.inf)
    step = len(values) - 1 if extremes.diverged[0] else int(values.argmax())
    edges = np.concatenate([[0.0], record.dt[:, 0].cumsum()])
    return {
        "violated": bool(extremes.unsafe[0]),
        "diverged": bool(extremes.diverged[0]),
        "constraint": names[index],
        "clearance": finite_or_none(-extremes.worst[0, index]),
        "between": edges[step : step + 2].tolist(),
    }


def as_file(
    episode: Episode, system: System, record: Record, policy: str, changes: dict[str, Any]
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "policy": policy,
        "overrides": {key: value for key, value in changes.items() if not _names_code(value)},
        "digest": _digest(system, record),
        "seed": episode.seed,
        "start": _plain(episode.start),
        "intervals": _plain(episode.intervals),
        "longest_in_batch": _plain(episode.longest_in_batch),
        "noise": list(map(_plain, episode.noise)),
    }


def _read(path: Path) -> tuple[Episode, dict[str, Any]]:
    contents = read_json(path, VERSION)
    if contents.get("format") != FORMAT:
        raise ConfigError(f"{path} is not a worst case: `verify` names those *-worst.json")
    try:
        rows = [contents[name] for name in ("start", "intervals", "longest_in_batch")]
        arrays = [np.array(row, dtype=float).reshape(len(row)) for row in rows + contents["noise"]]
        start, intervals, longest, *noise = arrays
        clocks = np.stack([intervals, longest])
        if not (clocks.size and np.isfinite(clocks).all() and (clocks > 0).all()):
            raise ValueError("every interval must be a number above 0")
        for key, value in contents["overrides"].items():
            if not key.startswith("task.") or _names_code(value):
                raise ValueError(f"it may override task.* only, and name no code, unlike {key}")
        return Episode(start, intervals, longest, noise, abs(int(contents["seed"]))), contents
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ConfigError(f"{path} is damaged or incomplete: {error}") from None


def _replay(checkpoint: Checkpoint, overrides: Overrides, path: Path) -> Chosen:
    episode, contents = _read(path)
    algorithm, system = open_run(checkpoint, overrides)
    if contents["overrides"]:
        system.close()
        changes = contents["overrides"] | task_changes(checkpoint, overrides)
        system = build_system(checkpoint.config(changes).task)
        checkpoint.refuse(checkpoint.task_differences(task_spec(system)))
    width = system.start(1, np.random.default_rng(0)).shape[1]
    if len(episode.start) != width:
        raise ConfigError(
            f"{path} is of another task: its start has {len(episode.start)} numbers, not {width}"
        )
    record = episode.run(system, algorithm.policy)
    if contents.get("policy") != fingerprint(checkpoint):
        log.warning("%s was found for another policy: this one gets the same start and clock", path)
    elif contents.get("digest") != _digest(system, record):
        log.warning(
            "the episode differs from the one saved in %s: the task, the release or the "
            "machine's arithmetic has changed",
            path,
        )
    return algorithm, system, record


def chosen_episodes(
    checkpoint: Checkpoint,
    overrides: Overrides,
    episodes: int,
    seed: int,
    replay: str | Path | None,
) -> Chosen:
    """The episodes that `evaluate` scores, or else the one in the file `replay`."""
    if replay is not None:
        return _replay(checkpoint, overrides, Path(replay).expanduser())
    algorithm, system = open_run(checkpoint, overrides)
    return algorithm, system, run_episodes(system, algorithm.policy, episodes, seed)
