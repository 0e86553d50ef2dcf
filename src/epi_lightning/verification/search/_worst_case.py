"""One episode as a file: all that was drawn for it, so that it can be run again exactly."""

import hashlib
import logging
import sys
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from epi_lightning._errors import ConfigError
from epi_lightning._files import read_json
from epi_lightning._problem import Problem, Scenarios
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.certificate._bound import Plan
from epi_lightning.certificate._candidate import Steady, finite_or_none
from epi_lightning.certificate._counts import numbered
from epi_lightning.certificate._independence import drawn_singly
from epi_lightning.config._idle import unread_keys
from epi_lightning.config._load import Overrides
from epi_lightning.config.plugins._classes import is_plugin
from epi_lightning.formats._verifications import FORMAT as VERIFICATION
from epi_lightning.systems.core._actuators import delays_and_gains
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._noise import noise_sizes
from epi_lightning.systems.core._scores import Scores
from epi_lightning.systems.core._system import Record, System, merged
from epi_lightning.systems.kernel import _simulate as simulate
from epi_lightning.tasks._registry import build_system
from epi_lightning.training._evaluate import open_run, run_episodes
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint
from epi_lightning.verification._stored import read_verification
from epi_lightning.verification.search._latent_space import BATCHES, Run
from epi_lightning.verification.search._noise import Noise, run_with_noise
from epi_lightning.verification.trials._trials import Subject, task_changes
from epi_lightning.verification.trials._workers import one_thread

log = logging.getLogger("epi_lightning")

FORMAT = "epi_lightning.worst_case"
VERSION = 3  # 2 has no `normals`, and 1 no `actuators`, `turns` or `longest_pieces` either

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
    noise: Noise
    actuators: np.ndarray | None  # as in `Scenarios`
    normals: np.ndarray | None = None  # its `noise`, if it was found in a compiled loop

    @classmethod
    def of(cls, run: Run, row: int) -> "Episode":
        own = run.scenarios[np.array([row])]
        intervals, actuators = own.intervals[0], None if own.actuators is None else own.actuators[0]
        longest = np.concatenate([run.longest, intervals[len(run.longest) :]])
        normals = np.zeros(0) if own.noise is None else own.noise[0].ravel()
        noise = run.noise.of_episode(row)
        return cls(
            own.physics[0],
            intervals,
            longest,
            noise,
            actuators,
            None if len(run.longest) else normals,
        )

    def run(self, system: System, policy: nn.Module) -> Record:
        size = len(self.intervals) * sum(noise_sizes(system, self.start))
        if self.normals is not None:  # an override may have added noise, or taken it away
            normals = self.normals if len(self.normals) == size else np.zeros(size)
            drawn = (
                self.start,
                self.intervals,
                self.actuators,
                normals.reshape(len(self.intervals), -1),
            )
            alone = Scenarios(*(None if it is None else it[None] for it in drawn))  # type: ignore[arg-type]
            return simulate.record(system, policy, alone, np.random.default_rng(self.noise.seed))

        def copies(row: np.ndarray) -> np.ndarray:
            return np.tile(row, (BATCHES[0] if self.noise.blocks else 2, 1))

        actuators = None if self.actuators is None else copies(self.actuators)
        scenarios = Scenarios(copies(self.start), copies(self.intervals), actuators)
        if not self.noise.longest:
            scenarios.intervals[-1] = self.longest_in_batch
        with one_thread():
            noise = replace(self.noise, blocks=list(map(copies, self.noise.blocks)))
            record, _ = run_with_noise(system, Steady(policy), scenarios, noise)
        steps = int(record.alive[:, 0].sum())
        names = [field.name for field in fields(record) if field.init]
        return Record(
            **{name: getattr(record, name)[: steps + (name == "physics"), :1] for name in names}
        )


def actuators_of(episode: Episode, system: System) -> dict[str, Any]:
    """Its delay, and each control's gain."""
    sizes = system.action_sizes
    places = (
        np.zeros(1 + len(sizes) * max(sizes)) if episode.actuators is None else episode.actuators
    )
    (delay,), (gains,) = delays_and_gains(system, places[None])
    used = np.arange(max(sizes)) < np.array(sizes)[:, None]
    return {"delay": float(delay), "actuator_gain": gains[used].tolist()}


def outcome(record: Record, task: Problem, scales: np.ndarray) -> dict[str, Any]:
    """Of a lone episode: the constraint that came nearest or went furthest, how far, and when."""
    names = task.constraint_names
    extremes = Scores.of(record).merged(len(names))
    index = int((extremes.worst[0] / scales).argmax())
    values = np.nan_to_num(merged(record.constraint[:, 0], len(names))[:, index], nan=-np.inf)
    at_the_end = extremes.diverged[0] or index >= len(names) - task.final_constraints
    step = len(values) - 1 if at_the_end else int(values.argmax())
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
        "seed": episode.noise.seed,
        "start": _plain(episode.start),
        "intervals": _plain(episode.intervals),
        "longest_in_batch": _plain(episode.longest_in_batch),
        "actuators": None if episode.actuators is None else _plain(episode.actuators),
        "noise": list(map(_plain, episode.noise.blocks)),
        "normals": None if episode.normals is None else _plain(episode.normals),
        "turns": episode.noise.turns,
        "longest_pieces": [[*place, length] for place, length in episode.noise.longest.items()],
    }


def _read(path: Path) -> tuple[Episode, dict[str, Any]]:
    if read_json(path, sys.maxsize).get("format") != FORMAT:
        raise ConfigError(f"{path} is not a worst case: `verify` names those *-worst.json")
    contents = read_json(path, VERSION)
    try:
        rows = [contents[name] for name in ("start", "intervals", "longest_in_batch")]
        arrays = [np.array(row, dtype=float).reshape(len(row)) for row in rows + contents["noise"]]
        start, intervals, longest, *noise = arrays
        turns = [tuple(map(int, turn)) for turn in contents.get("turns", [])]
        pieces: dict[tuple[int, ...], float] = {
            (int(step), int(piece)): float(length)
            for step, piece, length in contents.get("longest_pieces", [])
        }
        if (places := contents.get("actuators")) is not None:
            places = np.array(places, dtype=float).reshape(len(places))
            if not ((places >= 0) & (places <= 1)).all():
                raise ValueError("its actuators must be numbers from 0 to 1")
        clocks = np.append(np.stack([intervals, longest]), list(pieces.values()))
        if not (intervals.size and np.isfinite(clocks).all() and (clocks > 0).all()):
            raise ValueError("every interval must be a number above 0")
        for key, value in contents["overrides"].items():
            if not key.startswith("task.") or _names_code(value):
                raise ValueError(f"it may override task.* only, and name no code, unlike {key}")
        drawn = Noise(noise, abs(int(contents["seed"])), turns, pieces)
        if (normals := contents.get("normals")) is not None:
            normals = np.array(normals, dtype=float).reshape(len(normals))
        return Episode(start, intervals, longest, drawn, places, normals), contents
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ConfigError(f"{path} is damaged or incomplete: {error}") from None


def _in_force(checkpoint: Checkpoint, changes: dict[str, Any]) -> dict[str, Any]:
    """A file's keys may have no effect, or none beside the user's overrides. They are not read."""
    task = checkpoint.config().task
    for key, value in changes.items():
        *sections, last = key.split(".")[1:]
        with suppress(AttributeError):  # the user's arguments, or a key that loading will refuse
            setattr(reduce(getattr, sections, task), last, value)
    return {key: value for key, value in changes.items() if key not in unread_keys(task)}


def _first_violation(checkpoint: Checkpoint, overrides: Overrides, path: Path) -> Chosen:
    """Of a certificate, which knows it by its number."""
    if not (result := read_verification(path)) or not result.get("violating"):
        raise ConfigError(f"{path} numbers no violating episode. Replay its *-worst.json.")
    subject = Subject(checkpoint, overrides)
    if subject.changes != result["overrides"] or not simulate.compiled(
        subject.system, subject.policy
    ):
        raise ConfigError(
            f"an episode of {path} follows from its number only on a compiled system, with the "
            "overrides of that test. Replay the *-worst.json of `verify`."
        )
    system, plan = subject.system, Plan.of_result(result)
    scenarios = numbered(subject, plan, drawn_singly(system), result["violating"][:1])
    record = simulate.record(system, subject.policy, scenarios, np.random.default_rng(0))
    return checkpoint.algorithm(trusted=checkpoint.config(overrides).algorithm.name), system, record


def _replay(checkpoint: Checkpoint, overrides: Overrides, path: Path) -> Chosen:
    if read_json(path, sys.maxsize).get("format") == VERIFICATION:
        return _first_violation(checkpoint, overrides, path)
    episode, contents = _read(path)
    algorithm, system = open_run(checkpoint, overrides)
    if contents["overrides"]:
        system.close()
        changes = contents["overrides"] | task_changes(checkpoint, checkpoint.config(overrides))
        system = build_system(checkpoint.config(_in_force(checkpoint, changes)).task)
        checkpoint.require_interface(problem_of(system))
    width = system.start(1, np.random.default_rng(0)).shape[1]
    if len(episode.start) != width:
        raise ConfigError(
            f"{path} is of another task: its start has {len(episode.start)} numbers, not {width}"
        )
    controls = len(system.action_sizes) * max(system.action_sizes)
    if episode.actuators is not None and len(episode.actuators) != 1 + controls:
        raise ConfigError(f"{path} is of another task: it has gains for other controls")
    if episode.actuators is None and not system.config.has_ideal_actuators:
        episode.actuators = np.full(1 + controls, 0.5)  # only an override gave it any
    record = episode.run(system, algorithm.policy)
    if contents.get("policy") != fingerprint(checkpoint):
        log.info("%s was found for another policy: this one gets the same start and clock", path)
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
