"""What a report says of `evaluate --against`."""

import logging
from pathlib import Path

import matplotlib

from epi_lightning._errors import EpiError
from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.reports._safety import stored_results
from epi_lightning.experiments.runs import _against as against
from epi_lightning.experiments.runs._results import Result
from epi_lightning.rendering._panels import panel_figure
from epi_lightning.training._traces import read_traces

log = logging.getLogger("epi_lightning")


def against_section(run: Result) -> list[str]:
    parts = []
    for name, result in stored_results(
        run, against.FOLDER, against.FORMAT, against.VERSION
    ).items():
        try:
            rival, folder = result["controller"], run.folder / against.FOLDER / name
            changes = [f"{key}={value}" for key, value in result["overrides"].items()]
            title = [f"against {rival}: {run.folder.name}", Path(result["checkpoint"]).name]
            unsafe = bool(result["violating"]["policy"])
            parts.append(html.box(", ".join(title + changes), against.sentences(result), unsafe))
            ours, theirs = (read_traces(folder / side, 0) for side in against.SIDES)
            if ours and theirs:
                caption = f"The same episodes: the policy in colour, and {rival} dotted in black."
                with matplotlib.rc_context({"text.parse_math": True}):  # panels escape each "$"
                    parts.append(html.figure(panel_figure(ours, beside=theirs)[0], caption))
        except (EpiError, AttributeError, LookupError, TypeError, ValueError) as error:
            log.warning("the comparison %r of %s is damaged: %r", name, run.folder, error)
    return parts
