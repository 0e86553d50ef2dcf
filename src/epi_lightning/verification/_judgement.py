"""Whether a bound that is met can be trusted, and what a certificate must say beside it."""

from typing import Any

import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.config.schema._tasks import TaskConfig
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._task import Existing
from epi_lightning.systems.external._time_limit import UNLIMITED_EPISODE
from epi_lightning.verification.trials._evidence import Evidence
from epi_lightning.verification.trials._finer import check_simulator
from epi_lightning.verification.trials._independence import Draws, dependence
from epi_lightning.verification.trials._trials import Subject, seeded_system
from epi_lightning.verification.trials._workers import Workers

_LONGEST_UNNAMED = 5_000  # steps, for which a time limit that has no name is waited for
_DECISIONS = 500  # in that wait, where the clock has no more


def judge(
    workers: Workers[Subject], counts: dict[str, Any], evidence: Evidence, draws: Draws, seed: int
) -> dict[str, Any]:
    subject, system = workers.shared, workers.shared.system
    lanes = system.lanes if isinstance(system, Existing) else 1
    withheld = draws.faults + dependence(np.stack(evidence.figures), lanes)
    caveats: list[str] = []
    if isinstance(system, Existing):
        withheld += map(_sentence, system.toothless(evidence.values))
        if short := _short_clock(subject, system, evidence.cut_short):
            (withheld if _has_default_clock(subject, system) else caveats).append(short)
    withheld += _unheeded_length(subject)
    finer = None
    if counts["certified"] and not withheld and evidence.wanted:
        finer = check_simulator(workers, evidence.scenarios, seed)
        withheld += [_disagreement(subject, finer)] * bool(finer["disagreements"])
    constant = [
        name
        for name, values in zip(subject.task.constraint_names, evidence.values, strict=True)
        if len(values) == 1
    ]
    caveats += _caveats(counts, evidence, draws, constant)
    caveats += map(_sentence, (*system.warnings, *subject.warnings))
    return {
        "certified": counts["certified"] and not withheld,
        "withheld": list(dict.fromkeys(withheld)),
        "episode_seconds": list(evidence.seconds),
        "never_varied": constant,
        "finer": finer,
        "installation": _installation(system.config),
        "covers": f"{_covers(subject, evidence)} {_covered_installation(system)}",
        "caveats": list(dict.fromkeys(withheld + caveats)),
    }


def _sentence(warning: str) -> str:
    """It may begin with a name, whose capitals matter."""
    return f"Warning: {warning.rstrip('.')}."


def _unheeded_length(subject: Subject) -> list[str]:
    """Whoever asks for another length must not be given the word for the old one."""
    keys = [key for key in ("task.clock.duration", "task.clock.steps") if key in subject.changes]
    idle = tuple(f"{key} has no effect" for key in keys)
    return [_sentence(it) for it in subject.warnings if it.startswith(idle)]


def _has_default_clock(subject: Subject, system: Existing) -> bool:
    """A run does not record whether its length was chosen, so a default's counts as not."""
    clock = system.config.clock
    chosen = any(key.startswith("task.clock.") for key in subject.changes)
    steps = clock.duration / system.tick if clock.kind == "fixed" else 0
    return not chosen and round(steps) in (UNLIMITED_EPISODE, system.time_limit)


def _truncated_after(subject: Subject, system: Existing) -> float:
    """The seconds until the environment ends an episode that no clock ends; 0 if it does not."""
    rng, hold = np.random.default_rng(0), _LONGEST_UNNAMED // _DECISIONS * system.tick
    first = np.full(system.config.clock.episode_steps, system.config.clock.dt)
    intervals = np.tile(np.r_[first, np.full(_DECISIONS, hold)], (2, 1))
    with seeded_system(system, 0):
        scenarios = Scenarios(system.start(2, rng), intervals)
        record = record_episodes(system, subject.policy, 2, rng, scenarios)
    return float((system.steps_taken(record) * record.truncated.any(0)).max() * system.tick)


def _short_clock(subject: Subject, system: Existing, cut_short: float) -> str | None:
    if cut_short == np.inf:
        return None
    own = (system.time_limit or 0) * system.tick
    if own < cut_short + system.tick / 2 and _has_default_clock(subject, system):
        own = _truncated_after(subject, system)
    if own < cut_short + system.tick / 2:
        return None
    return (
        f"The environment's own episodes last {own:.6g} s, and the clock ends some after "
        f"{cut_short:.6g} s. To cover the rest, give a fixed clock task.clock.duration={own:.12g}."
    )


def _disagreement(subject: Subject, finer: dict[str, Any]) -> str:
    names = ", ".join(f"'{name}'" for name in finer["constraints"])
    what = [f"violated {names}"] * bool(names) + ["diverged"] * bool(finer["diverged"])
    remedy = "Shorten the simulator's step"
    if hasattr(subject.system.config, "max_step") and not subject.system.tick:
        remedy = "Set a shorter task.max_step"
    return (
        f"The simulator is too coarse for this task: of {finer['episodes']:,} episodes that were "
        f"run again with much finer steps and samples, {finer['disagreements']:,} that had seemed "
        f"safe {' or '.join(what)}. {remedy}, and give a thin obstacle a signed distance."
    )


def _covers(subject: Subject, evidence: Evidence) -> str:
    task = subject.system.config
    name = getattr(task, "system", task.name).rpartition(":")[2]
    seconds = " to ".join(dict.fromkeys(f"{it:.6g}" for it in evidence.seconds))
    return (
        f"The bound covers episodes of {seconds} s, the starts and noise that {name} draws, this "
        f"clock ({task.clock.kind}, {task.clock.episode_steps} intervals of "
        f"{subject.task.mean_dt:.5g} s on average) and this simulator, and nothing else."
    )


def _installation(config: TaskConfig) -> dict[str, Any]:
    return {
        "delay": list(config.delay_range),
        "actuator_gain": list(config.gain_range),
        "announced": config.clock.announced,
        "endless": config.clock.endless,
    }


def _covered_installation(system: System) -> str:
    config = system.config
    (soonest, latest), (low, high) = config.delay_range, config.gain_range
    late, gain = (
        " to ".join(dict.fromkeys(f"{it:.6g}" for it in ends))
        for ends in (config.delay_range, config.gain_range)
    )
    sentences = [
        f"Controls act {f'{late} s late' if latest else 'at once'}, with a gain of {gain}, and the "
        f"policy is {'' if config.clock.announced else 'not '}told the coming interval."
    ]
    if soonest < latest or low < high:
        sentences.append(
            "Each episode draws from such a range uniformly, so the bound is on the average over "
            "it. To bound one plant, give its own value as an override."
        )
    if config.clock.endless:
        sentences.append(
            "The plant never stops, but the bound covers only the length that was run."
        )
    return " ".join(sentences)


def _caveats(
    counts: dict[str, Any], evidence: Evidence, draws: Draws, constant: list[str]
) -> list[str]:
    caveats, figures = [], np.concatenate(evidence.figures)
    if not draws.seeded:
        caveats.append(
            "The task draws from a source that no seed reaches, so a seed does not repeat "
            "this result, and one core was used."
        )
    if counts["failures"]:
        caveats.append(
            f"{counts['failures']:,} of {counts['episodes']:,} episodes ended early in failure. "
            "That is no violation, and what would have followed is not covered."
        )
    if constant:
        names = ", ".join(f"'{name}'" for name in constant)
        caveats.append(
            f"The constraint{'s' * (len(constant) > 1)} {names} never varied in these episodes. "
            "That is normal for a flag that is never raised, but check that it can be violated."
        )
    elif len(figures) > 1 and (figures == figures[0]).all():
        caveats.append(
            "The episodes were all alike, in cost and in clearance: the bound says nothing of "
            "any other start or disturbance."
        )
    return caveats
