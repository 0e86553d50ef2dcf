"""Episodes as named curves over time, which can be stored and drawn without their system."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self, cast

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning._files import replacing
from epi_lightning.config.schema._tasks import TASKS
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._metrics import by_constraint
from epi_lightning.systems.core._system import Record, System
from epi_lightning.systems.team._task import Team

_FILE, _VERSION = "trajectories.npz", 1
_MOST = {"state": 16, "control": 8, "constraint": 8, "signal": 8}
KINDS = tuple(_MOST)
_ORDER = "state", "signal", "control", "constraint"
_STORED_EPISODES, _STORED_STEPS = 8, 20_000  # fewer episodes are stored where they are long


def is_built_in(task_name: str) -> bool:
    """Whether a report may run the task itself."""
    return task_name in [*TASKS, "swarm"]


@dataclass
class Tally:
    cost: float
    violating: int
    episodes: int
    broken: list[str]  # the constraints that were violated, if there are several to tell apart

    @classmethod
    def of(cls, system: System, record: Record) -> Self:
        broken = [it["name"] for it in by_constraint(system, record) if it["violation_rate"]]
        violating, several = int(record.violated.any(0).sum()), system.constraints > 1
        return cls(float(record.cost.mean()), violating, len(record.cost), broken * several)


@dataclass
class Trace:
    kind: str
    name: str
    values: np.ndarray  # [steps + 1, curves]. An interval's value stands at its end.
    limits: tuple[float, ...] = ()


@dataclass
class Traces:
    time: np.ndarray  # [steps + 1, curves], s
    lengths: np.ndarray  # [curves], in steps
    traces: list[Trace]
    tally: Tally
    notes: list[str]  # of what is shown only in part

    @classmethod
    def of(cls, system: System, record: Record) -> Self:
        """A curve for every episode."""
        return cls._of(system, _Curves.of(system, record, slice(None)), Tally.of(system, record))

    @classmethod
    def sample(
        cls,
        system: System,
        record: Record,
        violated: np.ndarray | None = None,
        most: int = _STORED_EPISODES,
    ) -> Self:
        """A few episodes, `violated` ones first. Of like agents, a few agents of one episode."""
        count = int(np.clip(_STORED_STEPS // len(record.dt), 1, most))
        violated = np.any(record.violated, axis=0) if violated is None else violated
        if system.team:
            episode = int(violated.argmax())
            unsafe = ((record.constraint[:, episode] > 0) & record.alive[:, episode, None]).any(0)
            chosen = _some_of_each(unsafe, count)
            curves = _Curves.of_agents(cast(Team, system), record, episode, chosen)
            note = f"{len(chosen)} of {len(unsafe)} agents in one episode"
        else:
            chosen = _some_of_each(violated, count)
            curves = _Curves.of(system, record, chosen)
            note = f"{len(chosen)} of {len(violated)} episodes"
        sample = cls._of(system, curves, Tally.of(system, record), state_limits=True)
        return replace(sample, notes=[note, *sample.notes])

    @classmethod
    def _of(
        cls, system: System, curves: "_Curves", tally: Tally, state_limits: bool = False
    ) -> Self:
        task, state = problem_of(system), curves.state
        used = np.arange(task.action_dim) < np.array(task.action_sizes)[:, None]
        low, high = np.array(task.control_low), np.array(task.control_high)
        controls = low + (high - low) * (curves.action[:, :, used].clip(-1, 1) + 1) / 2
        controls, worst = (np.concatenate([it[:1], it]) for it in (controls, curves.constraint))
        breaches = ((curves.constraint > 0) & curves.alive[..., None]).any(0).sum(0)
        # Held controls end the state, and would repeat the controls' own panels.
        own = state[..., : state.shape[-1] - task.held_controls]
        moves = np.flatnonzero(np.ptp(own, axis=0).any(0)).tolist()
        if finals := task.final_constraints:  # drawn only where an episode ends
            worst[np.arange(len(worst))[:, None] < curves.alive.sum(0), -finals:] = np.nan
        groups = [
            [
                Trace("state", name, state[..., i], curves.limits(i) if state_limits else ())
                for i in moves
                if (name := task.state_names[i]) != "t" and i not in task.signal_columns
            ],
            [Trace("signal", name, state[..., i]) for name, i, *_ in task.signals],
            [
                Trace("control", name, controls[..., i], (low[i], high[i]))
                for i, name in enumerate(task.control_names)
            ],
            [
                Trace("constraint", task.constraint_names[i], worst[..., i], (0.0,))
                for i in np.argsort(-breaches, kind="stable")
            ],
        ]
        shown = list[Trace]()
        notes = ["controls as commanded"] * (not system.config.has_ideal_actuators)
        for kind, group in zip(_ORDER, groups, strict=True):
            shown += group[: (most := _MOST[kind])]
            notes += [f"{most} of {len(group)} {kind}s"] * (len(group) > most)
        return cls(curves.time, curves.alive.sum(0), shown, tally, notes)


def _some_of_each(violated: np.ndarray, count: int) -> np.ndarray:
    """Indices of which half violate, as far as there are both sorts."""
    bad, good = np.flatnonzero(violated), np.flatnonzero(~violated)
    return np.concatenate([bad[: max(-(-count // 2), count - len(good))], good])[:count]


@dataclass
class _Curves:
    """Parts of a `Record`, each [steps, curves, ...]. `time` and `state` have one row more."""

    time: np.ndarray
    alive: np.ndarray
    state: np.ndarray
    action: np.ndarray
    constraint: np.ndarray
    at_end: np.ndarray

    @classmethod
    def of(cls, system: System, record: Record, episodes: np.ndarray | slice) -> Self:
        state = np.stack([system.state(physics[episodes]) for physics in record.physics])
        along = record.constraint_at_end[..., : system.constraints - system.final_constraints]
        rest = record.action, record.constraint, along
        time, alive = record.times[:, episodes], record.alive[:, episodes]
        return cls(time, alive, state, *(it[:, episodes] for it in rest))

    @classmethod
    def of_agents(cls, team: Team, record: Record, episode: int, agents: np.ndarray) -> Self:
        state = team.bodies(record.physics[:, episode])[:, agents]
        rest = record.action, record.constraint, record.constraint_at_end
        time, alive = (it[:, [episode] * len(agents)] for it in (record.times, record.alive))
        return cls(time, alive, state, *(it[:, episode, agents, None] for it in rest))

    def limits(self, column: int) -> tuple[float, ...]:
        """The state's value at the zero of each constraint that is a straight line in it."""
        x, c = self.state[1:, :, column][self.alive], self.at_end[self.alive]
        if not np.isfinite(x).all() or len(np.unique(x)) < 5:
            return ()
        c = c[:, np.isfinite(c).all(0) & (c != c[0]).any(0)]
        away, above = x - x.mean(), c - c.mean(0)
        slope = away @ above / (away @ away)
        straight = np.abs(above - away[:, None] * slope).max(0) < 1e-7 * np.ptp(c, axis=0)
        return tuple((x.mean() - c.mean(0)[straight] / slope[straight]).tolist())


def write_traces(folder: Path, traces: Traces, iteration: int) -> None:
    about = {
        "version": _VERSION,
        "iteration": iteration,
        "traces": [{"kind": it.kind, "name": it.name, "limits": it.limits} for it in traces.traces],
        "tally": asdict(traces.tally),
        "notes": traces.notes,
    }
    with replacing(folder / _FILE) as partial:
        np.savez_compressed(
            partial,
            allow_pickle=False,
            about=json.dumps(about),
            time=traces.time,
            lengths=traces.lengths,
            values=np.stack([it.values for it in traces.traces]),
        )


def read_traces(folder: Path, iteration: int) -> Traces | None:
    """None if the run stored none, or has been trained further since."""
    path = folder / _FILE
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            about = json.loads(arrays["about"].item())
            if about["version"] <= _VERSION:
                return _parsed(about, dict(arrays)) if about["iteration"] == iteration else None
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
        raise ConfigError(f"cannot read {path}: it is damaged or not ours ({error})") from None
    raise ConfigError(f"{path} is newer than this release reads. Upgrade epi-lightning.")


def _parsed(about: dict, arrays: dict[str, np.ndarray]) -> Traces:
    time, values = arrays["time"].astype(float), arrays["values"].astype(float)
    lengths, counts = arrays["lengths"].astype(int), about["tally"]
    traces = [
        Trace(KINDS[KINDS.index(it["kind"])], str(it["name"]), own, (*map(float, it["limits"]),))
        for it, own in zip(about["traces"], values, strict=True)
    ]
    fits = values.shape[1:] == time.shape and time.shape[1:] == lengths.shape == (len(lengths),)
    if not (fits and values.size and np.isfinite(time).all() and time.min() >= 0):
        raise ValueError("its arrays do not fit each other")
    sizes = int(counts["violating"]), int(counts["episodes"])
    tally = Tally(float(counts["cost"]), *sizes, list(map(str, counts["broken"])))
    return Traces(time, lengths, traces, tally, list(map(str, about["notes"])))
