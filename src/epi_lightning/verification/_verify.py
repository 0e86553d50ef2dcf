"""How safe a trained policy is: a certificate, a search for its worst case, and its margins."""

import numbers
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.certificate._bound import Plan, episodes_needed
from epi_lightning.certificate._certify import certify
from epi_lightning.certificate._counts import prepare
from epi_lightning.certificate._independence import Draws
from epi_lightning.certificate._risk import CONFIDENCE, RISK
from epi_lightning.config._load import Overrides
from epi_lightning.config._machine import available_cores
from epi_lightning.tasks._settings import Config
from epi_lightning.training._evaluate import require_episodes
from epi_lightning.training.checkpoints._in_service import open_subject
from epi_lightning.training.checkpoints._tested import FOLDER, fingerprint, heading, result_name
from epi_lightning.verification._advice import with_advice
from epi_lightning.verification._result import earlier_refusal, lasting_reasons
from epi_lightning.verification._standing import refutation
from epi_lightning.verification._stored import attempts, save, verifications_of
from epi_lightning.verification._team_budget import TeamBudget
from epi_lightning.verification.search import _worst_case as worst_case
from epi_lightning.verification.search._subsets import FEWEST_EPISODES, Search
from epi_lightning.verification.trials._ladders import planned_margins
from epi_lightning.verification.trials._margins import measure_margins
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

_SEARCH = 40_000
_COSTLY_SEARCH = 5_000  # with contacts, or an environment that steps one episode at a time
_MOST_EPISODES = 10**12


def verify(
    checkpoint: str | Path | Any,
    overrides: Overrides = (),
    *,
    config: Config | None = None,
    risk: float | None = None,
    confidence: float = CONFIDENCE,
    episodes: int | None = None,
    seed: int = 0,
    search: int | None = None,
    margins: bool = True,
    vary: str | Sequence[str] = (),
    output: str | Path | None = None,
    jobs: int | None = None,
) -> dict[str, Any]:
    """Bound the chance that an episode violates a constraint, and look for one that does.

    `risk` is by default the run's own. `episodes` is by default the fewest that can show it at
    `confidence`, which takes more after an attempt has failed. `search` is the worst case's budget
    of episodes, 0 for none. `vary` names `task.*` numbers to find margins for. The result is kept
    in `verification/` in the run's folder, with a copy in `output`.
    A controller and the `config` of its task may take the place of a run.
    For a large team of like agents the defaults are cut to a few minutes, and the result says so.
    """
    opened, overrides = open_subject(checkpoint, overrides, config)
    stated = risk is not None or bool(opened.contents["config"].get("risk"))
    if risk is None:
        risk = (
            opened.contents.get("tests", {}).get("risk")
            or opened.contents["config"].get("risk")
            or RISK
        )
    for name, value in (("risk", risk), ("confidence", confidence)):
        if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
            raise ConfigError(f"the {name} must lie between 0 and 1, as 0.95 does, not {value!r}")
    risk, confidence, seed = float(risk), float(confidence), _count("the seed", seed, 0)
    if risk < 1 / _MOST_EPISODES:
        raise ConfigError(f"a risk of {risk:g} needs more than {_MOST_EPISODES:.0e} episodes")
    episodes = None if episodes is None else _count("episodes", episodes, 1)
    jobs = available_cores() if jobs is None else _count("jobs", jobs, 1)
    if search:
        search = _count("the search's episodes, unless 0,", search, FEWEST_EPISODES)
    vary = [vary] if isinstance(vary, str) else vary
    if vary and not margins:
        raise ConfigError("a value is varied to find its margin, so margins cannot be left out")

    subject = Subject(opened, overrides)
    left_out = []
    if subject.task.team:
        budget = TeamBudget.of(subject.system)
        if not episodes and budget.episodes < episodes_needed(risk, confidence):
            episodes = budget.episodes
        if search is None and not (search := budget.search):
            left_out.append("The search was left out for a team this large: ask with --search.")
        if margins and not (margins := budget.margins or bool(vary)):
            left_out.append("Margins were left out for a team this large: ask with --vary.")
    require_episodes(subject.system, FEWEST_EPISODES if search != 0 or margins else 1, seed)
    planned = planned_margins(subject, vary) if margins else []
    if search is None:
        costly = subject.task.contacts or subject.task.kind == "environment"
        search = _COSTLY_SEARCH if costly else _SEARCH
    paths = _result_paths(subject, output)
    result = heading(opened, subject)
    earlier, draws = attempts(verifications_of(subject.checkpoint), result), Draws.of(subject)
    plan = Plan.of(risk, confidence, episodes, seed, earlier, draws.seeded)
    others = [it for it in earlier if it["attempt"] != plan.attempt]
    refuted = refutation(others, {"risk": risk, "confidence": confidence}, plan.episodes)
    known = [*lasting_reasons(others, plan.episodes), *filter(None, [refuted])]
    prepare(subject)  # so that no worker compiles it again
    subject.close()  # so that no worker shares an environment's pipes or processes
    with closing(subject), Workers(subject, jobs if draws.seeded else 1) as workers:
        result |= certify(workers, plan, draws, known, stated=stated)
        result["caveats"] += earlier_refusal(others) + left_out
        result["worst_case"], worst = _worst_case(workers, search, seed) if search else (None, None)
        measured = measure_margins(workers, planned, seed) if margins else []
        result["long_run"] = measured[-1].pop("performance", None) if measured else None
        result["margins"] = [with_advice(margin, subject) for margin in measured]
    return [save(path, result, worst) for path in paths][-1]


def _count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not (whole and least <= value < 2**63):
        raise ConfigError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def _result_paths(subject: Subject, output: str | Path | None) -> list[Path]:
    """Each checkpoint has a file of its own, and another for each changed task.

    The run always gets one, since later attempts and exports must know of this one.
    """
    folders = [subject.checkpoint.home / FOLDER]
    if output is not None:
        if (folder := Path(output).expanduser()).exists() and not folder.is_dir():
            raise ConfigError(f"{folder} is a file: name a folder for the results, with --output")
        folders = [it for it in folders if it != folder.resolve()] + [folder]
    return [
        folder / f"{result_name(subject.checkpoint, subject.changes)}.json" for folder in folders
    ]


def _worst_case(workers: Workers[Subject], budget: int, seed: int) -> tuple[dict[str, Any], ...]:
    """Its figures are those of the saved episode run alone, as a replay runs it."""
    subject, search = workers.shared, Search(workers, budget, seed)
    found = search.run()
    record = search.worst.run(subject.system, subject.policy)
    outcome = worst_case.outcome(record, subject.task, search.scales)
    outcome |= worst_case.actuators_of(search.worst, subject.system)
    policy = fingerprint(subject.checkpoint)
    contents = worst_case.as_file(search.worst, subject.system, record, policy, subject.changes)
    return outcome | found, {"outcome": outcome} | contents
