"""Whether an evaluated policy is safe and, if not, why and what to try."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epi_lightning._errors import EpiError
from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._description import state_names
from epi_lightning.systems.core._escape import TRIED, can_be_kept
from epi_lightning.systems.core._metrics import by_constraint, rate_interval
from epi_lightning.systems.core._system import Record, System

Cause = tuple[str, str]  # its name, and the sentences that give the evidence and the remedy

_SEARCHED_STARTS = 4
_NAMED_CONSTRAINTS, _NAMED_COMPONENTS = 3, 8
_FEW_ITERATIONS = 20
_RARE = 0.05
_FEW_MISSED = 0.01  # of episodes
_NO_GAIN = 0.01  # of the cost


def describe_state(system: System, physics: np.ndarray) -> str:
    """One row of physics in words."""
    state = system.state(physics[None])[0]
    pairs = zip(state_names(system, len(state)), state, strict=True)
    words = [f"{name} = {value:.4g}" for name, value in pairs]
    return ", ".join(words[:_NAMED_COMPONENTS] + ["..."] * (len(words) > _NAMED_COMPONENTS))


def first_decisions(steps: int) -> int:
    """Those in which an episode has hardly begun. A generous clock does not make them many."""
    return min(max(1, steps // 25), 8)


def early_ends(system: System, record: Record) -> str | None:
    """A sentence, if nine episodes in ten end almost as they begin."""
    steps = system.config.clock.episode_steps
    soon = first_decisions(steps)
    ended = (record.terminated | record.truncated)[:soon].any(0)
    if steps == 1 or ended.mean() < 0.9:
        return None
    longest = record.alive[:, ended].sum(0).max()
    when = "at their first decision" if longest == 1 else f"within {longest} decisions"
    well = record.succeeded[:soon].any(0).sum() > ended.sum() / 2
    return (
        f"{ended.sum()} of {len(ended)} episodes end {when}, of {steps} on the clock, so their "
        f"cost and safety say nothing. Check that `{'succeeded' if well else 'terminated'}` is "
        "false at the starts and near them."
    )


def divergence(system: System, record: Record) -> str | None:
    """A sentence, if any simulation diverged."""
    if not record.unstable.any():
        return None
    step, episode = np.argwhere(record.unstable)[0]
    what = (
        "An action was not a number"
        if np.isnan(record.action[step, episode]).any()
        else "The simulation diverged"
    )
    return (
        f"{what} in {record.unstable.any(0).sum()} of {len(record.cost)} episodes, first "
        f"{record.dt[:step, episode].sum():.3g} s in, after the state "
        f"{describe_state(system, record.physics[step, episode])}."
    )


def _breach(entry: Mapping[str, Any], episodes: int) -> str:
    count = round(entry["violation_rate"] * episodes)
    opening = f"'{entry['name']}' is broken in {count} of {episodes} episodes"
    if entry["worst"] is None:
        return f"{opening}, in some of which it is not a finite number."
    return (
        f"{opening}, typically from {entry['first_time']:.3g} s on, and by as much as "
        f"{entry['worst']:.3g} at {entry['worst_time']:.3g} s."
    )


def _recovering(record: Record, unsafe: np.ndarray) -> np.ndarray:
    """The intervals [steps, n] from the `unsafe` starts until a decision first finds them safe."""
    still = ~(record.constraint_at_end[:-1] <= 0).all(-1)
    return np.logical_and.accumulate(np.vstack([unsafe, still])) & record.alive


def recovery(record: Record, unsafe: np.ndarray) -> dict[str, Any]:
    """Of the episodes whose start is `unsafe`. A time ends at the first safe decision."""
    recovering = _recovering(record, unsafe)
    recovered = (recovering & (record.constraint_at_end <= 0).all(-1)).any(0)
    times = (record.dt * recovering).sum(0)[recovered]
    return {
        "episodes": int(unsafe.sum()),
        "recovered": int(recovered.sum()),
        "median_time": float(np.median(times)) if len(times) else None,
        "longest_time": float(times.max()) if len(times) else None,
        "violating_again": int(((record.violated & ~recovering).any(0) & unsafe).sum()),
    }


def _recovery(record: Record, unsafe: np.ndarray) -> str:
    if not (found := recovery(record, unsafe))["recovered"]:
        return "None of them recovers. "
    return (
        f"{found['recovered']} of them recover, typically within {found['median_time']:.3g} s and "
        f"all within {found['longest_time']:.3g} s, and {found['violating_again']} violate again. "
    )


def shortcomings(
    system: System, record: Record, history: Sequence[Mapping[str, Any]]
) -> Iterator[Cause]:
    """What a safe policy may still fail at."""
    missed, episodes = int((~record.succeeded.any(0)).sum()), len(record.cost)
    if system.has_goal and missed > _FEW_MISSED * episodes:
        yield "goal_not_reached", f"The goal is NOT REACHED in {missed} of {episodes} episodes."
    if len(history) > 1 and not system.config.guard:  # whose cost is its controller's
        first, last = history[0], history[-1]
        is_cheaper = last["cost"] < first["cost"] - _NO_GAIN * abs(first["cost"])
        is_safer = last["violation_rate"] < first["violation_rate"]
        ends_otherwise = last.get("termination_rate") != first.get("termination_rate")
        if not (is_cheaper or is_safer or ends_otherwise):
            yield (
                "no_gain",
                f"The policy is NO BETTER than it began: it costs {last['cost']:.4g}, and cost "
                f"{first['cost']:.4g} after one iteration. `check` shows whether the controls "
                "move the cost.",
            )


def of_the_starts(
    system: System, record: Record, violating: np.ndarray, drawn: Scenarios | None = None
) -> Iterator[Cause]:
    """Whether any control could have saved the `violating` episodes, with what they had `drawn`."""
    if (unsafe := ~system.is_safe(record.physics[0])).any():
        is_every = unsafe.all() and drawn is None  # or else they were picked for violating
        example = describe_state(system, record.physics[0, unsafe.argmax()])
        yield (
            "unsafe_starts",
            f"{unsafe.sum()} of {unsafe.size} episodes are unsafe at their start, such as "
            f"{example}, and no policy can mend that. {_recovery(record, unsafe)}"
            + ("Check the sign of c: it must be negative when safe." if is_every else "")
            + ("" if is_every else "Narrow the starts."),
        )
    others = np.flatnonzero(violating & ~unsafe)
    # Each trial of an outside environment would be a whole replay in Python, and a team's joint
    # control is too large to search.
    if not len(others) or system.seeded_starts or system.team:
        return
    earliest = others[record.violated[:, others].argmax(0).argsort(kind="stable")]
    searched = earliest[:_SEARCHED_STARTS]
    try:
        kept = can_be_kept(system, record, searched, drawn.noise if drawn else None)
    except EpiError:  # the user's code refused a state that only the search reached
        return
    starts = "start that violates" if len(kept) == 1 else f"{len(kept)} starts that violate"
    if kept.all():
        yield (
            "avoidable",
            f"From the {starts} soonest, a search found controls that stay safe past that time, "
            "so the policy is at fault there.",
        )
    else:
        example = describe_state(system, record.physics[0, searched[kept.argmin()]])
        some = f"{(~kept).sum()} of " * (len(kept) > 1)
        yield (
            "no_safe_control_found",
            f"From {some}the {starts} soonest, such as "
            f"{example}, none of {TRIED} searched control sequences stayed safe. That is no proof, "
            "but the problem may have no solution from there: narrow the starts, widen the "
            "controls' bounds, or relax the constraint.",
        )


def _of_the_run(rate: float, history: Sequence[Mapping[str, Any]], finished: bool) -> Cause:
    rates = [row["violation_rate"] for row in history]
    iterations = history[-1]["iteration"] if history else None
    if not finished:
        return "stopped", "The run was stopped before its end: resume it with --ckpt_path."
    if iterations is not None and iterations < _FEW_ITERATIONS:
        return "too_short", f"The run had only {iterations} iterations: raise `iterations`."
    if (span := len(rates) // 5) and rates[-1] > 0:
        before, lately = np.mean(rates[-2 * span : -span]), np.mean(rates[-span:])
        if lately < 0.8 * before - 0.02:
            return (
                "too_short",
                f"Violations were still falling as the run ended, from {before:.0%} to "
                f"{lately:.0%} of episodes: raise `iterations`.",
            )
    if rate <= _RARE:
        return (
            "rare",
            "Violations are rare, and more training may remove them. A run goes on until it is "
            "certified unless `iterations` is set.",
        )
    return (
        "not_learned",
        "Violations were no longer falling as the run ended. "
        * bool(span)
        + "Try another `seed`, or shorter intervals, and check that each agent sees what it needs "
        "to stay safe.",
    )


def verdict(
    system: System,
    record: Record,
    history: Sequence[Mapping[str, Any]] = (),
    finished: bool = True,
) -> dict[str, Any]:
    """Plain data: `safe`, the `causes` if not, the `broken` constraints, and `sentences`.

    `history` is the run's evaluations, oldest first. `cause` is the first of `causes`, or None.
    """
    episodes, causes = len(record.cost), list[Cause]()
    broken = [entry for entry in by_constraint(system, record) if entry["violation_rate"]]
    broken.sort(key=lambda entry: -entry["violation_rate"])
    violating = (~(record.constraint <= 0).all(-1) & record.alive).any(0)
    if sentence := early_ends(system, record):
        causes.append(("ends_at_once", sentence))
    if sentence := divergence(system, record):
        remedy = " They count as unsafe. Run `check`, and end a runaway early with `terminated`."
        causes.append(("diverged", sentence + remedy))
    if count := int(record.out_of_bounds.any(0).sum()):
        sentence = (
            f"In {count} of {episodes} episodes an action was outside [-1, 1], or changed faster "
            "than control_rate_bounds allow. They count as unsafe: a policy must keep its bounds."
        )
        causes.append(("out_of_bounds", sentence))
    evidence = []
    if violating.any():
        found = list(of_the_starts(system, record, violating))
        evidence = [sentence for name, sentence in found if name == "avoidable"]
        causes += [cause for cause in found if cause[0] != "avoidable"]
        run = _of_the_run(float(violating.mean()), history, finished)
        if evidence or not found or run[0] in ("stopped", "too_short"):
            causes.append((run[0], " ".join([*evidence, run[1]])))

    if unsafe := int(record.violated.any(0).sum()):
        sentences = [f"The policy is NOT SAFE in {unsafe} of {episodes} evaluation episodes."]
    elif causes:
        sentences = ["The policy is NOT SHOWN TO BE SAFE."]
    else:
        sentences = [
            f"The policy was safe in all {episodes} evaluation episodes, which puts its violation "
            f"rate below {rate_interval(0, episodes)[1]:.1%} with 95% confidence."
        ]
    if (at_start := ~system.is_safe(record.physics[0])).any() and not at_start.all():
        count, others = (record.violated.any(0) & ~at_start).sum(), (~at_start).sum()
        sentences.append(f"Of the {others} that start safe, {count or 'none'} violate.")
    sentences += [_breach(entry, episodes) for entry in broken[:_NAMED_CONSTRAINTS]]
    if (more := len(broken) - _NAMED_CONSTRAINTS) > 0:
        sentences.append(
            f"The metrics list {more} more that {'is' if more == 1 else 'are'} broken."
        )
    if failed := int(system.failures(record).sum()):
        sentences.append(f"{failed} of {episodes} episodes end early in failure.")
    lacking = dict(shortcomings(system, record, history)) if finished else {}
    return {
        "safe": not causes,
        "cause": causes[0][0] if causes else None,
        "causes": [name for name, _ in causes],
        "broken": broken,
        "unsafe_starts": recovery(record, at_start) if at_start.any() else None,
        "shortcomings": lacking,
        "sentences": [*sentences, *(sentence for _, sentence in causes), *lacking.values()],
    }
