"""What a report says of safety: each run's verdict, and what `verify` found."""

import logging
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

from epi_lightning._errors import EpiError
from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.reports._figures import margin_curves
from epi_lightning.experiments.runs._results import Result, Row, grouped, read_json
from epi_lightning.formats._verifications import FORMAT, VERSION, upgraded_verification
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification import _result as words
from epi_lightning.verification._result import Verification
from epi_lightning.verification.trials._trials import fingerprint

log = logging.getLogger("epi_lightning")

_CLEARANCE = "A clearance is in the unit of its constraint, and negative where that is broken."
_MARGINS = (
    "Margins: violations as each change grows. The dotted line is the task as verified, and the "
    "shade is how far no further episode violates."
)


def _violations(metrics: Row) -> str:
    count = metrics["episodes"]
    violating, diverged = round(metrics["violation_rate"] * count), metrics.get("unstable_episodes")
    sentences = [f"{violating} of {count} episodes violate a constraint."] * bool(violating)
    return " ".join(sentences + [f"{diverged} of {count} episodes diverge."] * bool(diverged))


def problems(run: Result) -> list[str]:
    """Why a run's policy is unsafe. A summary of format 1 has no verdict, only its metrics."""
    verdict, final = run.summary.get("verdict"), run.summary["metrics"]
    if verdict:
        sentences = [] if verdict["safe"] else list(verdict["sentences"])
    else:
        sentences = list(filter(None, [_violations(final)]))
    for label, metrics in run.evaluations.items():
        if metrics != final and (found := _violations(metrics)):
            sentences.append(f"In the sweep's evaluation{f' {label!r}' * bool(label)}, {found}")
    if sentences and not (verdict and not verdict["safe"]):
        sentences.append("`verify` says which constraint, how far and when.")
    return sentences


def verdicts(runs: list[Result]) -> Iterator[str]:
    """For each variant with an unsafe run, that run's verdict, with any others folded away."""
    for variant, own in grouped(runs, lambda run: run.variant).items():
        unsafe = [(run, sentences) for run in own if (sentences := problems(run))]
        boxes = [
            html.box(f"Unsafe: {variant}, seed {run.summary['seed']}", sentences, unsafe=True)
            for run, sentences in unsafe
        ]
        yield from boxes[:1]
        if boxes[1:]:
            title = f"Show the rest: {len(boxes)} of the {len(own)} runs of {variant} are unsafe"
            yield html.folded(title, "".join(boxes[1:]))


def by_constraint(runs: list[Result]) -> list[Row]:
    """Each variant's constraints, over all its seeds. Summaries of format 1 do not record them."""
    entries = [
        entry | {"key": (run.variant, label, entry["name"]), "episodes": metrics["episodes"]}
        for run in runs
        for label, metrics in run.evaluations.items()
        for entry in metrics.get("constraints", [])
    ]
    rows = []
    for key, own in grouped(entries, lambda entry: entry["key"]).items():
        episodes = sum(entry["episodes"] for entry in own)
        broken = sum(entry["violation_rate"] * entry["episodes"] for entry in own)
        worst = max(own, key=lambda entry: math.inf if entry["worst"] is None else entry["worst"])
        firsts = [entry["first_time"] for entry in own if entry["first_time"] is not None]
        rows.append(
            dict(zip(("variant", "evaluation", "constraint"), key, strict=True))
            | {
                "violation_rate": broken / episodes,
                "least_clearance": "not finite" if worst["worst"] is None else -worst["worst"],
                "least_at_seconds": worst["worst_time"],
                "first_broken_at_seconds": statistics.median(firsts) if firsts else "",
            }
        )
    return rows


def constraints_section(runs: list[Result]) -> Iterator[str]:
    if rows := by_constraint(runs):
        note = f'<p class="note">{_CLEARANCE}</p>'
        yield html.folded("Each constraint", html.table(rows) + note, unfolded=len(rows) <= 12)


def verifications(run: Result) -> dict[str, Verification]:
    found = stored_results(run, "verification", FORMAT, VERSION)
    return {name: upgraded_verification(it) for name, it in found.items()}


def stored_results(run: Result, folder: str, kind: str, version: int) -> dict[str, Row]:
    """Those that are still true of one of the run's checkpoints, by their files' names."""
    found = {}
    for path in sorted((run.folder / folder).glob("[!.]*.json")):
        try:
            result = read_json(path, version)
            if result.get("format") != kind:
                continue
            checkpoint = run.folder / "checkpoints" / Path(result["checkpoint"]).name
            if checkpoint.exists() and fingerprint(Checkpoint.open(checkpoint)) != result["policy"]:
                log.warning("%s is left out: the run has been trained further since", path)
            else:
                found[path.stem] = result
        except (EpiError, KeyError) as error:
            log.warning("%s is left out: %s", path, error)
    return found


def violates(result: Verification) -> bool:
    return bool(result["violations"] or (result["worst_case"] or {}).get("violated"))


def verification_section(run: Result, result: Verification) -> Iterator[str]:
    changes = [f"{key}={value}" for key, value in result["overrides"].items()]
    title = ", ".join([f"verify: {run.folder.name}", Path(result["checkpoint"]).name, *changes])
    sentences = words.certificate_sentences(result) + words.worst_case_sentences(result)
    yield html.box(title, sentences, unsafe=violates(result) or not result["certified"])
    yield html.table(words.constraint_rows(result))
    yield html.table(words.margin_rows(result))
    if advice := words.margin_sentences(result):
        yield html.box("Thin margins", advice, unsafe=True)
    yield html.figure(margin_curves(result["margins"]), _MARGINS)


def margin_table(run: Result, name: str, result: Verification) -> list[Row]:
    columns = "name", "unit", "nominal", "tolerated", "violates_at", "episodes", "note"
    return [
        {"run": run.folder.name, "verification": name} | {key: margin[key] for key in columns}
        for margin in result["margins"]
    ]
