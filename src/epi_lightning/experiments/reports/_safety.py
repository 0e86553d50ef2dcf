"""What a report says of safety: each run's verdict, and what `verify` found."""

import logging
import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from epi_lightning._errors import EpiError
from epi_lightning._files import read_json
from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.reports._figures import margin_curves
from epi_lightning.experiments.runs._results import Result, Row, grouped
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import fingerprint
from epi_lightning.verification import _result as words
from epi_lightning.verification._result import Verification
from epi_lightning.verification._standing import Standing, doubt, standing
from epi_lightning.verification._stored import read_verification, verification_files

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
    return _current(run, verification_files(run.folder), read_verification)


def stored_results(run: Result, folder: str, kind: str, version: int) -> dict[str, Row]:
    def read(path: Path) -> Row | None:
        return it if (it := read_json(path, version)).get("format") == kind else None

    return _current(run, sorted((run.folder / folder).glob("[!.]*.json")), read)


def _checkpoint(run: Result, result: Row) -> Checkpoint | None:
    path = run.folder / "checkpoints" / Path(result["checkpoint"]).name
    return Checkpoint.open(path) if path.exists() else None


def _current(run: Result, paths: list[Path], read: Callable[[Path], Row | None]) -> dict[str, Row]:
    """Those that are still true of one of the run's checkpoints, by their files' names."""
    found = {}
    for path in paths:
        try:
            if result := read(path):
                opened = _checkpoint(run, result)
                if not opened or fingerprint(opened) == result["policy"]:
                    found[path.stem] = result
        except (EpiError, KeyError) as error:  # one file must not cost the page of a whole sweep
            log.warning("%s is left out: %s", path, error)
    return found


def violates(result: Verification) -> bool:
    return bool(result["violations"]) or words.search_violated(result)


def standing_section(run: Result, results: Iterable[Verification]) -> Iterator[str]:
    """What `export` would say of each checkpoint that was verified."""
    for name, result in {Path(it["checkpoint"]).name: it for it in results}.items():
        if opened := _checkpoint(run, result):
            try:
                found = standing(opened)
            except EpiError as error:
                found = Standing(None, [str(error)], None)
            sentences = [*filter(None, [found.unsafe]), *found.sentences[:2]]
            title = f"All the evidence: {run.folder.name}, {name}"
            yield html.box(title, sentences, unsafe=bool(found.unsafe) or not found.certificate)


def verification_section(
    run: Result, result: Verification, others: Iterable[Verification]
) -> Iterator[str]:
    changes = [f"{key}={value}" for key, value in result["overrides"].items()]
    verb = "fit's test" if "test" in result else "verify"
    title = ", ".join([f"{verb}: {run.folder.name}", Path(result["checkpoint"]).name, *changes])
    sentences, lapsed = words.certificate_sentences(result), None
    if result["certified"] and (opened := _checkpoint(run, result)):
        lapsed = doubt(result, [it for it in others if it["policy"] == result["policy"]], opened)
    if lapsed:  # one that recorded nothing may yet be true
        sentences = [lapsed] + sentences * (not result["tested"])
    sentences += words.worst_case_sentences(result)
    yield html.box(
        title, sentences, unsafe=violates(result) or bool(lapsed) or not result["certified"]
    )
    yield html.table(words.constraint_rows(result))
    yield html.table(words.margin_rows(result))
    if advice := words.margin_sentences(result):
        thin = any(margin["advice"] for margin in result["margins"])
        yield html.box("Thin margins" if thin else "The long run", advice, unsafe=thin)
    yield html.figure(margin_curves(result["margins"]), _MARGINS)


def margin_table(run: Result, name: str, result: Verification) -> list[Row]:
    columns = "name", "unit", "nominal", "tolerated", "violates_at", "episodes", "note"
    return [
        {"run": run.folder.name, "verification": name} | {key: margin[key] for key in columns}
        for margin in result["margins"]
    ]
