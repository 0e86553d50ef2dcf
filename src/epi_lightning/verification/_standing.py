"""What a run's own evidence says of one policy. Nothing here runs the user's code."""

from dataclasses import dataclass
from typing import Any

from scipy.special import bdtrc

from epi_lightning._files import SUMMARY_VERSION, read_json
from epi_lightning.config._load import flatten
from epi_lightning.config.plugins._sources import changed_files
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification import _result as words
from epi_lightning.verification._result import RISK, Verification
from epi_lightning.verification._stored import same_plant, verifications_of

_CERTIFICATE = (
    *("risk", "confidence", "risk_bound", "episodes", "violations", "episode_seconds"),
    *("seed", "covers", "clauses", "tested"),
)


@dataclass
class Standing:
    certificate: dict[str, Any] | None  # of these weights, on the task that they were trained on
    sentences: list[str]  # the certificate in words, or that there is none
    unsafe: str | None  # the evidence against the policy that no certificate outweighs


def standing(checkpoint: Checkpoint) -> Standing:
    """A verification under overrides is of another plant: it is told, and decides nothing."""
    results = verifications_of(checkpoint)
    own = [it for it in results if not it["overrides"]]
    held, doubts = None, []
    for result in (it for it in own if it["certified"]):
        if doubt := _doubt(result, own, checkpoint):
            doubts.append(doubt)
        elif not held or _strength(result) >= _strength(held):
            held = result
    against = [_fits_verdict(checkpoint, held), *(_finding(it, held) for it in own[::-1])]
    unsafe = " ".join(dict.fromkeys(filter(None, against)))
    if held:
        sentences = words.certificate_sentences(held)
        searched = [it for it in own if words.search_violated(it)]
        sentences += words.worst_case_sentences(searched[-1]) if searched else []
    else:
        sentences = ["This policy has no certificate for its task.", *doubts[-1:]]
        sentences += [it for result in own[-1:] for it in result["withheld"]]
    sentences += [words.in_brief(it) for it in results if it["overrides"]]
    certificate = {key: held[key] for key in _CERTIFICATE} if held else None
    return Standing(certificate, list(dict.fromkeys(sentences)), unsafe or None)


def _strength(result: Verification) -> tuple[float, ...]:
    return -result["risk"], result["confidence"], result["episodes"]


def _doubt(result: Verification, own: list[Verification], checkpoint: Checkpoint) -> str | None:
    """Why a certificate no longer stands."""
    if not result["tested"]:
        return "One from an earlier release does not record what it tested: run `verify` again."
    names = flatten(checkpoint.settings())
    for key, source in result["tested"]["sources"].items():
        # A module that is not imported is looked for where it was.
        name = names[key] if ".py:" in (names.get(key) or "") else f"{source['file']}:"
        if changed := changed_files(source, name):
            return f"{changed[0].name} has changed since it was certified: run `verify` again."
    same = [it for it in own if same_plant(it, result)]
    if reasons := words.lasting_reasons(same, result["episodes"]):
        return f"Another verification voids the one that it had. {reasons[0]}"
    counts = {it["attempt"]: (it["violations"], it["episodes"]) for it in same}
    violations, episodes = map(sum, zip(*counts.values(), strict=True))
    if bdtrc(violations - 1, episodes, result["risk"]) < 1 - result["confidence"]:
        return (
            f"In all its verifications {violations:,} of {episodes:,} episodes violated, which "
            f"refutes the risk of {result['risk']:g} that one of them certified."
        )
    return None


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
    rate = metrics.get("violation_rate")
    if verdict["safe"] if verdict else not rate:
        return None
    if held and held["episodes"] >= metrics.get("episodes", 0):
        return None
    if verdict:
        return f"`fit` ended with this verdict: {' '.join(verdict['sentences'][:2])}"
    return f"When `fit` evaluated these weights, {100 * rate:.3g}% of the episodes violated."


def _finding(result: Verification, held: Verification | None) -> str | None:
    """Only a certificate for as small a risk outweighs a refusal, or one for the default risk."""
    finer = result["finer"] and result["finer"]["disagreements"]
    if (result["violations"] or finer) and not (held and held["risk"] <= max(result["risk"], RISK)):
        found = f"{result['violations']:,} of {result['episodes']:,} episodes violated"
        found += f", and {finer} more in a finer simulation" * bool(finer)
        return f"In `verify` at a risk of {result['risk']:g}, {found}."
    if words.search_violated(result):
        # The search reaches events so rare that a certificate allows them.
        rare = held and (result["worst_case"]["estimated_risk"] or 0) <= held["risk"]
        return None if rare else words.worst_case_sentences(result)[0]
    return None
