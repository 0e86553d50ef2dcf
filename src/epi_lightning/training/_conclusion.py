"""What a run says of its final policy: its certificate, and if that is withheld, why."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binom

from epi_lightning._files import write_json
from epi_lightning.certificate._bound import Plan
from epi_lightning.certificate._candidate import Candidate, seeded_system
from epi_lightning.certificate._counts import numbered
from epi_lightning.certificate._diagnosis import common_traits, traits_sentence
from epi_lightning.certificate._independence import drawn_singly
from epi_lightning.certificate._words import certificate_sentences
from epi_lightning.systems.core._system import Record
from epi_lightning.systems.core._verdict import of_the_starts
from epi_lightning.systems.kernel._simulate import record
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._tested import FOLDER, fingerprint, heading

_USUAL = 256  # episodes, with which the failing are compared
_NAMED = 3
_NO_CHANCE = 1e-3
_CHANGED = "A callback changed the weights after this test: run `verify` on them."


def stored_certificate(
    certificate: dict[str, Any], candidate: Candidate, checkpoint: Path | None, evaluated: Record
) -> dict[str, Any]:
    """As `verify` would give it, and kept where that keeps its own.

    The `evaluated` episodes may refute it.
    """
    result: dict[str, Any] = certificate | {"worst_case": None, "margins": [], "file": None}
    result["diagnosis"] = _diagnosis(certificate, candidate) if certificate["violations"] else None
    unsafe = np.asarray(evaluated.violated.any(0))
    if result["certified"] and binom.sf(unsafe.sum() - 1, len(unsafe), result["risk"]) < _NO_CHANCE:
        refuted = f"{unsafe.sum():,} of {len(unsafe):,} evaluation episodes violated: too many."
        result |= {"certified": False, "clauses": result["clauses"] | {"unrefuted": False}}
        result |= {"withheld": [refuted], "caveats": [refuted, *result["caveats"]]}
    opened = Checkpoint.open(checkpoint) if checkpoint and checkpoint.exists() else None
    if fingerprint(opened or candidate.policy) != certificate["policy"]:
        return result | {"certified": False, "withheld": [_CHANGED]}
    if opened:
        file = opened.home / FOLDER / f"fit-{opened.contents['run']['iteration']}.json"
        write_json(file, result := heading(opened, candidate) | result | {"file": str(file)})
    return result


def _diagnosis(certificate: dict[str, Any], candidate: Candidate) -> dict[str, Any]:
    system, plan = candidate.system, Plan.of_result(certificate)
    singly = drawn_singly(system)
    failing = numbered(candidate, plan, singly, certificate["violating"])
    traits = common_traits(system, failing, numbered(candidate, plan, singly, range(_USUAL)))
    with seeded_system(system, 0):
        path = record(system, candidate.policy, failing, np.random.default_rng(0))
        violating = (~(path.constraint <= 0).all(-1) & path.alive).any(0)
        causes = dict(of_the_starts(system, path, violating, failing))
    broken = sorted(certificate["constraints"], key=lambda it: -it["violations"])[:_NAMED]
    each = [f"'{it['name']}' in {it['violations']:,}" for it in broken if it["violations"]]
    sentences = [f"The test's episodes broke {', '.join(each)}."] * bool(each)
    if "avoidable" in causes:
        causes["avoidable"] += " More training may mend that: resume with more `extra_iterations`."
    sentences += [traits_sentence(traits, len(failing)), *causes.values()]
    return {"in_common": traits, "causes": list(causes), "sentences": sentences}


def with_certificate(
    verdict: dict[str, Any], certificate: dict[str, Any], evaluated: int
) -> dict[str, Any]:
    """A test has the last word if it saw a violation, or ran more than `evaluated` episodes."""
    first, *others = certificate_sentences(certificate)
    lacking = verdict["shortcomings"].values()
    if certificate["certified"] and (verdict["safe"] or certificate["episodes"] > evaluated):
        sentences = [first, *others, *lacking]
        return verdict | {"safe": True, "cause": None, "causes": [], "sentences": sentences}
    said = [] if verdict["safe"] else [it for it in verdict["sentences"] if it not in lacking]
    diagnosis = (certificate["diagnosis"] or {}).get("sentences", [])
    diagnosis = diagnosis[:2] if said else diagnosis  # which has searched its own failures
    if verdict["safe"] and certificate["violations"]:  # which the evaluation was too small to see
        causes = [it for it in certificate["diagnosis"]["causes"] if it != "avoidable"] or ["rare"]
        verdict = verdict | {"safe": False, "cause": causes[0], "causes": causes}
    return verdict | {"sentences": [*said, first, *certificate["withheld"], *diagnosis, *lacking]}
