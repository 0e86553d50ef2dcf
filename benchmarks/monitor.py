"""How early the exported monitor warns, and how often falsely. Writes results/monitor.csv.

usage: python benchmarks/monitor.py RUN...

A trained policy rarely violates, so it is made to, by two faults that the monitor is not told of.
Each fault grows until a fifth of the episodes violate.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from epi_lightning.experiments.runs._results import Row, write_csv
from epi_lightning.exporting._monitor import Monitor, at_decisions
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._sensing import observed_columns
from epi_lightning.systems.core._system import Record
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.trials._delay import delayed
from epi_lightning.verification.trials._trials import Subject

SOUND, FAULTY = 2000, 400  # episodes
LEVELS = {"delay": (0.25, 0.5, 1.0, 2.0, 4.0), "offset": (0.05, 0.1, 0.2, 0.4, 0.8)}


def episodes(subject: Subject, fault: str, level: float, count: int) -> Record:
    """`delay` is in mean intervals. `offset` is the deviation of each action's fixed error."""
    rng, task = np.random.default_rng(1), subject.task
    error = torch.from_numpy(rng.standard_normal((count, task.agents, task.action_dim)))

    def act(observation: Tensor, dt: Tensor) -> Tensor:
        return subject.policy(observation, dt) + (fault == "offset") * level * error

    system = delayed(subject.system, level * task.mean_dt) if fault == "delay" else subject.system
    return record_episodes(system, act, count, rng)


def alarms(subject: Subject, monitor: Monitor, record: Record) -> dict[str, np.ndarray]:
    """Each signal, at each decision [steps, episodes]."""
    state, observation, dt = at_decisions(subject.system, record)
    seen = observation[:, observed_columns(subject.task, list(range(subject.task.agents)))]
    value, outside = monitor(seen, dt, state[:, monitor.unobserved])
    unusual = (value > torch.tensor(monitor.warning_levels)).any(-1)
    raised = {"above 0": (value > 0).any(-1), "above level": unusual, "outside": outside}
    raised["above level or outside"] = unusual | outside
    signals = {name: np.zeros_like(record.alive) for name in raised}
    for name, signal in signals.items():
        signal[record.alive] = raised[name].numpy()
    return signals


def warnings(record: Record, signal: np.ndarray) -> Row:
    """A warning counts if it comes by the decision that begins the first violating interval."""
    violating, first = record.violated.any(0), record.violated.argmax(0)
    warned = violating & signal.any(0) & (signal.argmax(0) <= first)
    time, which = record.dt.cumsum(0) - record.dt, np.flatnonzero(warned)
    raised, first = signal.argmax(0)[which], first[which]
    row = {"episodes": len(violating), "violating": int(violating.sum())}
    row |= {"warned": len(which), "safe_but_alarmed": int((signal.any(0) & ~violating).sum())}
    if len(which):
        row["median_lead_seconds"] = float(np.median(time[first, which] - time[raised, which]))
        row["median_lead_decisions"] = float(np.median(first - raised))
    return row


def rows_of(run: str) -> Iterator[Row]:
    checkpoint = Checkpoint.open(run)
    subject = Subject(checkpoint, ())
    monitor = Monitor(subject.system, checkpoint.algorithm(), list(range(subject.task.agents)))
    records = {("none", 0.0): episodes(subject, "none", 0.0, SOUND)}
    for fault, levels in LEVELS.items():
        for level in levels:
            record = episodes(subject, fault, level, FAULTY)
            if record.violated.any(0).mean() >= 0.2 or level == levels[-1]:
                records[fault, level] = record
                break
    task = subject.system.config.name.rpartition(":")[2]
    for (fault, level), record in records.items():
        for name, signal in alarms(subject, monitor, record).items():
            labels = {"task": task, "fault": fault, "level": level, "signal": name}
            yield labels | warnings(record, signal)


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = [row for run in sys.argv[1:] or sys.exit(__doc__) for row in rows_of(run)]
    write_csv(Path(__file__).parents[1] / "results" / "monitor.csv", rows)
