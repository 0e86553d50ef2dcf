"""What a report says of `evaluate --optimum`."""

import logging
from pathlib import Path

from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.reports._safety import stored_results
from epi_lightning.experiments.runs._results import Result
from epi_lightning.optimum import _words as words

log = logging.getLogger("epi_lightning")


def optimum_section(run: Result) -> list[str]:
    parts = []
    for name, result in stored_results(run, words.FOLDER, words.FORMAT, words.VERSION).items():
        try:
            changes = [f"{key}={value}" for key, value in result["overrides"].items()]
            title = [f"optimum: {run.folder.name}", Path(result["checkpoint"]).name, *changes]
            parts += [
                html.box(
                    ", ".join(title), words.sentences(result), bool(result["policy_violates"])
                ),
                html.folded("Each episode and its optimum", html.table(words.episode_rows(result))),
            ]
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            log.warning(
                "the optimum %r of %s is damaged, and left out: %r", name, run.folder, error
            )
    return parts
