"""A self-contained HTML page and CSV tables, from runs and sweeps."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

import matplotlib
import yaml
from tqdm import tqdm

from epi_lightning._errors import ConfigError
from epi_lightning._files import write_text
from epi_lightning.config.reading._text import read_text
from epi_lightning.experiments.reports import _figures as figures
from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.reports import _safety as safety
from epi_lightning.experiments.reports._against import against_section
from epi_lightning.experiments.reports._of_the_paper import paper_figures
from epi_lightning.experiments.reports._optimum import optimum_section
from epi_lightning.experiments.reports._trajectories import trajectories
from epi_lightning.experiments.runs._results import (
    ENDS,
    Result,
    Row,
    grouped,
    read_results,
    rows_of,
    write_csv,
)
from epi_lightning.experiments.runs._statistics import over_seeds
from epi_lightning.training.checkpoints._checkpoint import later_runs

log = logging.getLogger("epi_lightning")

_METHOD = (
    "Figures are means over seeds with 95% intervals: Student's for costs, and for violations the "
    "wider of Student's and the exact binomial. A cost means little without its violation rate. "
    "The score is the paper's reward, with its penalty for violations."
)
_MARKED = (
    "A run is marked if any episode violated, even one that only the search of `verify` found. So "
    "a certified policy may be marked too: a certificate bounds the risk, and does not rule it out."
)


def report(sources: str | Path | Sequence[str | Path], output: str | Path) -> Path:
    """Write `index.html`, `runs.csv`, `summary.csv` and `curves.csv` into `output`.

    `constraints.csv` has a row for each constraint, where the runs record them.
    Runs that `verify` has been run on add its findings, and `margins.csv`.
    The page also shows what `evaluate --optimum` and `evaluate --against` have stored.
    """
    results = _gather([sources] if isinstance(sources, (str, Path)) else sources)
    output = Path(output).expanduser()
    sections = grouped(results, lambda result: (result.study, result.task))
    tables: dict[str, list[Row]] = defaultdict(list)
    links, body, any_unsafe = [], [], False
    # A "$" in a run's name is text, not mathematics, and a rare glyph is no reason to warn.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        for index, ((study, task), runs) in enumerate(
            tqdm(sections.items(), "drawing", unit="task", disable=None)
        ):
            rows = rows_of(runs)
            title = escape(f"{study}: {task}" if study and study != task else task)
            summary = over_seeds(rows)
            for name, own in (("runs", rows), ("summary", summary), ("curves", _curve_rows(runs))):
                tables[name] += [{"study": study} | row for row in own]
            for row in safety.by_constraint(runs):
                tables["constraints"].append({"study": study, "task": task} | row)
            verified, unsafe = list[str](), 0
            for run in runs:
                found = safety.verifications(run)
                unsafe += bool(safety.problems(run)) or any(map(safety.violates, found.values()))
                verified += safety.standing_section(run, found.values())
                for name, result in found.items():
                    verified += safety.verification_section(run, result, found.values())
                    for row in safety.margin_table(run, name, result):
                        tables["margins"].append({"study": study, "task": task} | row)
            flag = f' <strong class="unsafe">unsafe: {unsafe} of {len(runs)}</strong>'
            any_unsafe |= bool(unsafe)
            links.append(f'<li><a href="#s{index}">{title}</a>{flag if unsafe else ""}</li>')
            body += [f'<h2 id="s{index}">{title}</h2>', *_section(runs, rows, summary, verified)]
    for name, rows in tables.items():
        write_csv(output / f"{name}.csv", rows)
    top = f'<p class="note">{escape(_METHOD)}</p><ul>{"".join(links)}</ul>'
    top += f'<p class="note">{escape(_MARKED)}</p>' * any_unsafe
    write_text(output / "index.html", html.page("epi-lightning report", [top, *body]))
    return output / "index.html"


def _gather(sources: Sequence[str | Path]) -> list[Result]:
    found: dict[tuple[Path, str], Result] = {}
    for source in sources:
        path = Path(source).expanduser().resolve()
        if not path.is_dir():
            raise ConfigError(f"{source} is not a folder: give a run's or a sweep's")
        if not (results := read_results(path)):
            raise ConfigError(f"{source} holds no finished run")
        for later in later_runs(path):
            log.info("a later `fit` asked for %s and wrote %s, so both are shown", source, later)
            results += read_results(later)
        found |= {(result.folder, result.variant): result for result in results}
    for runs in grouped(
        [run for run in found.values() if not run.study], lambda run: run.task
    ).values():
        _name_by_settings(runs)
    return list(found.values())


def _name_by_settings(runs: list[Result]) -> None:
    """Loose runs that differ only in their seed are one variant. Others must not be averaged."""

    def settings(run: Result) -> str:
        # Read as text: to load a config is to import the algorithm that it names.
        try:
            config = yaml.load(read_text(run.folder / "config.yaml"), yaml.BaseLoader)
            return repr((run.summary["iteration"], config | {"seed": 0, "run_dir": None}))
        except (ConfigError, yaml.YAMLError, TypeError):
            return str(run.folder)

    taken: set[str] = set()
    for same in grouped(runs, settings).values():
        first = same[0].folder
        name = first.name if first.name not in taken else str(first)
        taken.add(name)
        for run in same:
            run.variant = name + f" and {len(same) - 1} more" * (len(same) > 1)


def _curve_rows(runs: list[Result]) -> list[Row]:
    return [
        {
            "task": run.task,
            "variant": run.variant,
            "seed": run.summary["seed"],
            "run": run.folder.name,
        }
        | {key: value for key, value in row.items() if key != "episode"}
        for run in runs
        for row in run.summary["history"]
    ]


def _section(
    runs: list[Result], rows: list[Row], summary: list[Row], verified: list[str]
) -> Iterator[str]:
    variants = grouped(runs, lambda run: run.variant)
    yield from safety.verdicts(runs)
    unused = [name for name in ENDS if not any(row.get(name) for row in summary)]
    yield html.table([_with_intervals(row, unused) for row in summary])
    yield from safety.constraints_section(runs)
    yield from verified
    for run in runs:
        yield from optimum_section(run)
        yield from against_section(run)
    yield html.figure(
        figures.learning_curves(variants), "Learning curves: the mean and range over seeds."
    )
    if len(summary) > 1:
        yield html.figure(
            figures.cost_against_violations(summary),
            "Cost against violations. Lower left is better.",
        )
    yield from paper_figures(variants, summary)
    yield from trajectories(variants)
    unfolded = True
    for name, own in variants.items():
        if picture := html.figure(
            figures.z_through_training(own[0]),
            "z* and the active branch along one training episode.",
        ):
            yield html.folded(f"z* through training: {name}", picture, unfolded)
            unfolded = False
    columns = (
        "run",
        "variant",
        "evaluation",
        "seed",
        "cost",
        "violation_rate",
        "episodes",
        "iteration",
    )
    yield html.folded("Each run", html.table([{key: row[key] for key in columns} for row in rows]))


def _with_intervals(row: Row, unused: list[str]) -> Row:
    shown = {key: row[key] for key in ("variant", "evaluation", "seeds", "cost")}
    rate, low, high = (
        html.number("_rate", row[f"violation_rate{end}"]) for end in ("", "_low", "_high")
    )
    shown["violating episodes"] = f"{rate} ({low} to {high})"
    for name in (key for key in row if f"{key}_half_width" in row and key not in unused):
        half_width = row[f"{name}_half_width"]
        spread = "" if half_width is None else f" ± {html.number(name, float(f'{half_width:.2g}'))}"
        shown[name] = html.number(name, row[name]) + spread
    return shown
