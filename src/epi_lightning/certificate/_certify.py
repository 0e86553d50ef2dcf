"""One test of one controller on one plant. It certifies only if each of its clauses holds."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from epi_lightning.certificate._bound import Plan, episodes_needed, least_risk, risk_bound
from epi_lightning.certificate._candidate import Candidate, Runner
from epi_lightning.certificate._counts import count_violations, recount_finely
from epi_lightning.certificate._evidence import Evidence
from epi_lightning.certificate._finer import check_simulator
from epi_lightning.certificate._independence import Draws, dependence
from epi_lightning.certificate._length import early_ends, short_clock, unsettled
from epi_lightning.config.schema._tasks import LONG_RUN
from epi_lightning.systems.controllers._controller import UserController
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._task import Existing


def certify(
    workers: Runner,
    plan: Plan,
    draws: Draws,
    known: Sequence[str] = (),
    enough: float = np.inf,
    stated: bool = True,
) -> dict[str, Any]:
    """As plain data. `known` are reasons to withhold it that other tests of the pair have found.

    It stops once so many episodes have violated as are `enough`. A risk that nobody has `stated`
    must hold on a series' held-out data, and for new data gives way to the least that can be shown.
    """
    candidate, system = workers.shared, workers.shared.system
    windows = system.independent_windows(candidate.runs)
    if repeated := (dealt := system.held_out_windows(candidate.runs)) - (windows or 0):
        plan.episodes = max(plan.episodes, dealt)
    counts, evidence = count_violations(workers, plan, draws.singly, enough)
    bound = risk_bound(counts["violations"], counts["episodes"], plan.attempt_confidence)
    risk, data, on_new_data = plan.risk, None, counts.pop("on_new_data")
    if windows is not None:
        # Only the first episodes each have data of their own, as tomorrow's will.
        met = max(0, min(windows, counts["episodes"] - repeated))
        data = {"windows": windows, "met": met, "violations": on_new_data, "own_bound": bound}
        if bound <= risk and not stated:
            risk = max(risk, least_risk(windows, plan.attempt_confidence))
        bound = max(bound, risk_bound(on_new_data, met, plan.attempt_confidence))
    lanes, toothless, unrun, unasked = 1, list[str](), list[str](), list[str]()
    if isinstance(system, Existing):
        lanes, toothless = system.lanes, list(map(_sentence, system.toothless(evidence.values)))
        finished = evidence.terminated - counts["failures"]
        unrun, unasked = short_clock(candidate, system, evidence.cut_short, finished)
    # What speaks against each clause.
    against = {
        "independent": draws.faults + dependence(np.stack(evidence.figures), lanes),
        "whole_episodes": early_ends(counts, evidence, candidate.task) + unrun,
        "settled": unsettled(evidence, candidate.task),
        "can_violate": toothless,
        "resolved": [
            *map(_sentence, evidence.unresolved),
            *map(_of_the_graph, counts.pop("graph")),
        ],
        "unrefuted": list(known),
    }
    finer = None
    if bound <= risk and not any(against.values()) and evidence.wanted:
        on_the_graph = recount_finely(workers, plan, draws.singly)
        finer = check_simulator(workers, evidence.scenarios, plan.seed, on_the_graph)
        against["resolved"] += [_of_the_graph(finer["graph"])] * bool(finer["graph"])
        against["resolved"] += [_disagreement(system, finer)] * bool(finer["disagreements"])
    clauses = {"bound": bound <= risk} | {name: not it for name, it in against.items()}
    withheld = list(dict.fromkeys(reason for reasons in against.values() for reason in reasons))
    values = zip(candidate.task.constraint_names, evidence.values, strict=True)
    constant = [name for name, own in values if len(own) == 1]
    caveats = withheld + unasked + _caveats(counts, evidence, draws, constant)
    return {
        "certified": all(clauses.values()),
        "clauses": clauses,
        "risk_bound": bound,
        **asdict(plan),
        "risk": risk,
        "data": data,
        "planned": plan.episodes,
        "episodes_needed": episodes_needed(risk, plan.attempt_confidence),
        **counts,
        "withheld": withheld,
        "episode_seconds": list(evidence.seconds),
        "never_varied": constant,
        "finer": finer,
        "installation": {
            "delay": list(system.config.delay_range),
            "actuator_gain": list(system.config.gain_range),
            "announced": candidate.task.announced,
            "endless": candidate.task.endless,
        },
        "covers": " ".join(_covers(candidate, evidence)),
        "caveats": caveats + list(map(_sentence, candidate.warnings)),
    }


def _of_the_graph(finding: str) -> str:
    return (
        f"Where the policy goes, {finding}. Each method must depend on its own row of arguments "
        "alone, and should compute in float64."
    )


def _sentence(text: str) -> str:
    """It may begin with a name, whose capitals matter."""
    return f"{text.rstrip('.')}."


def _disagreement(system: System, finer: dict[str, Any]) -> str:
    names = ", ".join(f"'{name}'" for name in finer["constraints"])
    what = [f"violated {names}"] * bool(names) + ["diverged"] * bool(finer["diverged"])
    remedy = "Shorten the simulator's step"
    if hasattr(system.config, "max_step") and not system.tick:
        remedy = "Set a shorter task.max_step"
    return (
        f"The simulator is too coarse for this task: of {finer['episodes']:,} episodes that were "
        f"run again with much finer steps and samples, {finer['disagreements']:,} that had seemed "
        f"safe {' or '.join(what)}. {remedy}, and give a thin obstacle a signed distance."
    )


def _span(ends: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{it:.6g}" for it in ends))


def _covers(candidate: Candidate, evidence: Evidence) -> list[str]:
    task, config = candidate.task, candidate.system.config
    name = getattr(config, "system", config.name).rpartition(":")[2]
    steps = config.clock.episode_steps * candidate.runs
    late = f"{_span(config.delay_range)} s late" if config.delay_range[1] else "at once"
    sentences = [
        f"The bound covers episodes of {_span(evidence.seconds)} s, the starts and noise that "
        f"{name} draws, this clock ({config.clock.kind}, {steps} intervals of {task.mean_dt:.5g} s "
        "on average) and this simulator, and nothing else.",
        f"Controls act {late}, with a gain of {_span(config.gain_range)}, and the policy is "
        f"{'' if task.announced else 'not '}told the coming interval.",
    ]
    if any(low < high for low, high in (config.delay_range, config.gain_range)):
        sentences.append(
            "Each episode draws from such a range uniformly, so the bound is on the average over "
            "it. To bound one plant, give its own value as an override."
        )
    if task.endless:
        sentences.append(
            f"The plant never stops, so each episode ran for {LONG_RUN} times its clock. The bound "
            "covers only the length that was run."
        )
    if isinstance(controller := getattr(candidate.policy, "controller", None), UserController):
        sentences.append(
            f"It is for {'the guard together with ' * task.guarded}{controller.described}, as that "
            "was written and tuned for this test, and covers no other controller."
        )
    return [*sentences, *candidate.system.assumptions]


def _caveats(
    counts: dict[str, Any], evidence: Evidence, draws: Draws, constant: list[str]
) -> list[str]:
    caveats, figures = [], np.concatenate(evidence.figures)
    if not draws.seeded:
        caveats.append(
            "The task draws from a source that no seed reaches, so a seed does not repeat "
            "this result, and one core was used."
        )
    if 0 < 2 * counts["failures"] <= counts["episodes"]:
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
