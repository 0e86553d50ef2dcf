"""What a run's own evidence says of one policy. Nothing here runs the user's code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtrc

from epi_lightning._files import SUMMARY_VERSION, read_json
from epi_lightning.certificate._risk import CONFIDENCE, RISK
from epi_lightning.config._layers import flatten
from epi_lightning.config.plugins._sources import changed_files
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification import _result as words
from epi_lightning.verification._result import Verification
from epi_lightning.verification._stored import STEPS, attempts, verifications_of

_CERTIFICATE = (
    *("risk", "confidence", "risk_bound", "episodes", "violations", "episode_seconds"),
    *("seed", "overrides", "covers", "clauses", "tested"),
)
_RANGES = {"task.delay", "task.actuator_gain"}
_QUICK_EPISODES = 16  # taken for an evaluation in training, which does not store their number


@dataclass
class Standing:
    certificate: dict[str, Any] | None  # of these weights, on their task or on a part of it
    sentences: list[str]  # the certificate in words, or that there is none
    unsafe: str | None  # the evidence against the policy that no certificate outweighs


def standing(checkpoint: Checkpoint, algorithm: str | None = None) -> Standing:
    """`algorithm` gives a policy's own class. A verification of another plant decides nothing."""
    results = verifications_of(checkpoint)
    own = [it for it in results if _is_part_of_the_task(it, checkpoint)]
    doubts = [(it, doubt(it, results, checkpoint, algorithm)) for it in own if it["certified"]]
    held = max((it for it, reason in doubts[::-1] if not reason), key=_strength, default=None)
    against = [_fits_verdict(checkpoint, held), *(_finding(it, held) for it in own[::-1])]
    unsafe = " ".join(dict.fromkeys(filter(None, against)))
    if held and not (unsafe and held["overrides"]):
        certificate = {key: held[key] for key in _CERTIFICATE}
        only = [f"The certificate is only for {words.changes(held)}."] * bool(held["overrides"])
        sentences = only + words.certificate_sentences(held)
        if not held["tested"]["sources"] and "__main__:" in str(held["tested"]["task"]):
            sentences.append("Its plant's class has no file, so a later edit would go unnoticed.")
        searched = [it for it in attempts(results, held) if words.search_violated(it)]
        sentences += words.worst_case_sentences(searched[-1]) if searched else []
    else:
        certificate, held, sentences = None, None, ["This policy has no certificate for its task."]
        sentences += [reason for _, reason in doubts if reason][-1:]
        sentences += [reason for result in own[-1:] for reason in result["withheld"]]
    sentences += [
        f"{'On another plant, with' if _changes_of_plant(it, checkpoint) else 'With'} "
        f"{words.changes(it)}: {words.certificate_sentences(it)[0]}"
        for it in results
        if it["overrides"] and it is not held
        if not (it["certified"] and doubt(it, results, checkpoint, algorithm))
    ]
    return Standing(certificate, list(dict.fromkeys(sentences)), unsafe or None)


def _is_part_of_the_task(result: Verification, checkpoint: Checkpoint) -> bool:
    """Overrides may only narrow the delays and gains, as from those of training to a device's."""
    trained = flatten(checkpoint.contents["config"])
    return all(
        key in trained.keys() & _RANGES
        and np.min(trained[key]) <= np.min(value) <= np.max(value) <= np.max(trained[key])
        for key, value in _changes_of_plant(result, checkpoint).items()
    )


def _changes_of_plant(result: Verification, checkpoint: Checkpoint) -> dict[str, Any]:
    """Its overrides, but for shorter steps of the simulator and a new place of the same code."""
    trained = flatten(checkpoint.contents["config"])
    before, now = checkpoint.contents["sources"], (result["tested"] or {}).get("sources", {})

    def is_no_change(key: str, value: Any) -> bool:
        if key in before and key in now:
            same_class = trained[key].rpartition(":")[2] == value.rpartition(":")[2]
            return same_class and before[key]["digests"] == now[key]["digests"]
        return key in STEPS and (value or np.inf) <= (trained.get(key) or np.inf)

    return {key: it for key, it in result["overrides"].items() if not is_no_change(key, it)}


def _strength(result: Verification) -> tuple[float, ...]:
    trusted = min(result["confidence"], CONFIDENCE)  # a smaller risk is no gain at a lower one
    return (
        trusted,
        -result["risk"],
        not result["overrides"],
        result["confidence"],
        result["episodes"],
    )


def _refutes(violations: int, episodes: int, held: Verification) -> bool:
    """Whether so many violations show a risk above the certificate's."""
    return bool(bdtrc(violations - 1, episodes, held["risk"]) < 1 - held["confidence"])


def doubt(
    result: Verification,
    results: list[Verification],
    checkpoint: Checkpoint,
    algorithm: str | None = None,
) -> str | None:
    """Why a certificate no longer stands."""
    if not result["tested"]:
        return "An earlier release did not record what it certified: run `verify` again."
    names = flatten(checkpoint.settings()) | result["overrides"]
    names["algorithm.name"] = algorithm or names["algorithm.name"]
    for key, source in result["tested"]["sources"].items():
        # A module that is not imported is looked for where it was.
        name = names[key] if ".py:" in (names.get(key) or "") else f"{source['file']}:"
        if changed := changed_files(source, name):
            return f"{changed[0].name} has changed since it was certified: run `verify` again."
    mine = result | {"overrides": _changes_of_plant(result, checkpoint)}
    for other in (it for it in results if it["overrides"] != result["overrides"]):
        of_my_plant = attempts([other | {"overrides": _changes_of_plant(other, checkpoint)}], mine)
        if of_my_plant and _refutes(other["violations"], other["episodes"], result):
            return f"Another test of its plant refutes it. {words.certificate_sentences(other)[0]}"
    same = attempts(results, result)
    if reasons := words.lasting_reasons(same, result["episodes"]):
        return f"Another verification voids its certificate. {reasons[0]}"
    return refutation(same, result)


def refutation(
    tests: list[Verification], claim: Verification, more_safe_episodes: int = 0
) -> str | None:
    """Where the `tests` of one controller and plant together show a greater risk than it claims."""
    violations, episodes = (sum(it[key] for it in tests) for key in ("violations", "episodes"))
    if not _refutes(violations, episodes + more_safe_episodes, claim):
        return None
    return (
        f"In all its verifications so far {violations:,} of {episodes:,} episodes violated, which "
        f"refutes a risk of {claim['risk']:g}."
    )


def _speaks_for(held: Verification, violations: int, episodes: int) -> bool:
    """A certificate of a part of the task answers only for what its risk would allow."""
    return not (held["overrides"] and _refutes(violations, episodes, held))


def _fits_verdict(checkpoint: Checkpoint, held: Verification | None) -> str | None:
    """A certificate of at least as many episodes outweighs it."""
    run, file = checkpoint.contents.get("run", {}), checkpoint.home / "summary.json"
    in_run = checkpoint.path.parent.name == "checkpoints" and file.exists()
    summary = read_json(file, SUMMARY_VERSION) if in_run else None
    if summary and summary["iteration"] == run.get("iteration"):
        metrics, verdict = summary["metrics"], summary.get("verdict")
    else:  # such as best.ckpt, or a copy, which knows only its own evaluation
        rows = [row for row in run.get("history", []) if row["iteration"] == run["iteration"]]
        metrics, verdict = (rows[-1] if rows else {}), None
    rate, episodes = metrics.get("violation_rate", 0), metrics.get("episodes", _QUICK_EPISODES)
    if verdict["safe"] if verdict else not rate:
        return None
    if (
        held
        and held["episodes"] >= episodes
        and _speaks_for(held, round(rate * episodes), episodes)
    ):
        return None
    if verdict:
        return f"`fit` ended with this verdict: {' '.join(verdict['sentences'][:2])}"
    return f"When `fit` evaluated these weights, {100 * rate:.3g}% of the episodes violated."


def _finding(result: Verification, held: Verification | None) -> str | None:
    """Only a certificate for as small a risk outweighs a refusal, or one for the default risk."""
    violations, episodes = result["violations"], result["episodes"]
    outweighed = held and held["risk"] <= max(result["risk"], RISK)
    finer = result["finer"] and result["finer"]["disagreements"]
    if (violations or finer) and not (
        held and outweighed and _speaks_for(held, violations, episodes)
    ):
        found = f"{violations:,} of {episodes:,} episodes violated"
        found += f", and {finer} more in a finer simulation" * bool(finer)
        verb = "fit" if "test" in result else "verify"
        return f"In `{verb}` at a risk of {result['risk']:g}, {found}."
    if not words.search_violated(result):
        return None
    # The search reaches events so rare that a certificate allows them.
    rare = held and (result["worst_case"]["estimated_risk"] or 0) <= held["risk"]
    elsewhere = held and outweighed and not attempts([result], held)  # as before an edit
    return None if rare or elsewhere else words.worst_case_sentences(result)[0]
