"""How early the exported monitor warns, and how often falsely. Writes results/monitor.csv.

usage: python benchmarks/monitor.py RUN...

A trained policy rarely violates, so it is made to, by two faults that the monitor is not told of.
They come on top of the installation that its task states. Each fault grows until a fifth of the
episodes violate.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from rows import RESULTS, write_rows
from torch import Tensor

from epi_lightning.experiments.runs._results import Row
from epi_lightning.exporting._departure import Cases
from epi_lightning.exporting._monitor import CHECKS, Monitor, at_decisions
from epi_lightning.exporting._readings import Readings, record_readings
from epi_lightning.systems.core._episodes import for_one_episode
from epi_lightning.systems.core._sensing import observed_columns
from epi_lightning.systems.core._system import Record
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.trials._trials import Subject

SOUND, FAULTY = 2000, 400  # episodes
LEVELS = {"delay": (0.25, 0.5, 1.0, 2.0, 4.0), "offset": (0.05, 0.1, 0.2, 0.4, 0.8)}


@dataclass
class Run:
    record: Record  # with the actions as they were sent
    readings: Readings
    felt: np.ndarray  # [steps, episodes]: whether the fault altered what acted in that interval


def episodes(subject: Subject, fault: str, level: float, count: int, checks: int) -> Run:
    """`delay` is in mean intervals. `offset` is the deviation of each action's fixed error."""
    rng, task, policy = np.random.default_rng(1), subject.task, for_one_episode(subject.policy)
    error, sent = torch.from_numpy(rng.standard_normal((count, task.agents, task.action_dim))), []

    def act(observation: Tensor, dt: Tensor) -> Tensor:
        sent.append(policy(observation, dt))
        # An action past its bounds would itself be a violation.
        return (sent[-1] + (fault == "offset") * level * error).clamp(-1, 1)

    system = subject.system
    if fault == "delay":
        later = [it + level * task.mean_dt for it in system.config.delay_range]
        system = subject.changed({"task.delay": later})
    record, readings = record_readings(system, act, count, rng, checks)
    action = torch.stack(sent).numpy()
    altered = action != (action[0] if fault == "delay" else record.action.clip(-1, 1))
    return Run(replace(record, action=action), readings, altered.any((-1, -2)))


def at_points(of_readings: np.ndarray) -> np.ndarray:
    """[steps, episodes, readings] as [steps, episodes, points]. Point 0 is the decision."""
    ends = np.vstack([np.zeros_like(of_readings[:1, :, -1]), of_readings[:-1, :, -1]])
    return np.concatenate([ends[..., None], of_readings[..., :-1]], -1)


def alarms(subject: Subject, monitor: Monitor, run: Run) -> dict[str, np.ndarray]:
    """Each signal [steps, episodes, points]."""
    record, agents = run.record, list(range(subject.task.agents))
    state, observation, dt = at_decisions(subject.system, record)
    seen = observation[:, observed_columns(subject.task, agents)]
    value, outside = monitor(seen, dt, state[:, monitor.unobserved])
    unusual = (value > torch.tensor(monitor.warning_levels)).any(-1)
    raised = {"above 0": (value > 0).any(-1), "above level": unusual, "outside": outside}
    raised["above level or outside"] = unusual | outside
    signals = {name: np.zeros_like(record.alive)[..., None] for name in raised}
    for name, signal in signals.items():
        signal[record.alive, 0] = raised[name].numpy()
    cases = zip(*Cases.of(subject.system, agents, record, run.readings), strict=True)
    departed = np.stack([monitor.departure(*case)[1].numpy() for case in cases])
    departed = at_points(departed) & record.alive[..., None]
    signals["departure"] = departed[..., :1].copy()
    departed[..., :1] |= signals["above level or outside"]
    return signals | {"any": departed[..., :1], "any, also between decisions": departed}


def warnings(run: Run, signal: np.ndarray) -> Row:
    """A warning counts if nothing has been violated when it comes.

    Its lead is until the last point at which that signal could still have come in time.
    """
    record, points = run.record, signal.shape[-1]

    def in_order(values: np.ndarray) -> np.ndarray:
        return values[..., :points].swapaxes(1, 2).reshape(-1, values.shape[1])

    since = at_points(run.readings.elapsed.numpy())
    since[..., 0] = 0.0
    time, raised = in_order(record.times[:-1, :, None] + since), in_order(signal)
    last_safe = (~np.logical_or.accumulate(in_order(at_points(run.readings.violated)))).sum(0) - 1
    violating, first = record.violated.any(0), raised.argmax(0)
    which = np.flatnonzero(violating & raised.any(0) & (first <= last_safe))
    felt = run.felt.any(0) & (run.felt.argmax(0) * points < last_safe)
    row = {"episodes": len(violating), "violating": int(violating.sum())}
    row |= {"felt_in_time": int((violating & felt).sum()), "warned": len(which)}
    row["safe_but_alarmed"] = int((raised.any(0) & ~violating).sum())
    if len(which):
        leads = time[last_safe[which], which] - time[first[which], which]
        row["median_lead_seconds"] = float(np.median(leads))
    return row


def rows_of(folder: str) -> Iterator[Row]:
    checkpoint = Checkpoint.open(folder)
    subject = Subject(checkpoint, ())
    monitor = Monitor(subject.system, checkpoint.algorithm(), list(range(subject.task.agents)))
    trials = [("none", 0.0, SOUND)]
    for fault, levels in LEVELS.items():
        for level in levels:
            if episodes(subject, fault, level, FAULTY, 0).record.violated.any(0).mean() >= 0.2:
                break
        trials.append((fault, level, FAULTY))
    task = subject.system.config.name.rpartition(":")[2] + ", installed" * subject.task.installed
    for fault, level, count in trials:
        run = episodes(subject, fault, level, count, CHECKS)
        for name, signal in alarms(subject, monitor, run).items():
            labels = {"task": task, "fault": fault, "level": level, "signal": name}
            yield labels | warnings(run, signal)


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = [row for run in sys.argv[1:] or sys.exit(__doc__) for row in rows_of(run)]
    write_rows(RESULTS / "monitor.csv", rows)
