"""A self-contained HTML page and CSV tables, from runs and sweeps."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from tqdm import tqdm

from epi_lightning._errors import ConfigError
from epi_lightning._files import write_text
from epi_lightning.analysis import _figures as figures
from epi_lightning.analysis._results import Result, Row, grouped, read_results, rows_of, write_csv
from epi_lightning.analysis._statistics import over_seeds
from epi_lightning.config._load import load_config

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1150px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 3rem; border-bottom: 1px solid #d5dae1 }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #e4e8ed;
         text-align: left; white-space: nowrap }
figure { margin: 1.5rem 0 } img { max-width: 100%; height: auto }
figcaption, .note { color: #556070 }
summary { cursor: pointer; margin: .5rem 0 }
"""
_METHOD = (
    "Figures are means over seeds with 95% intervals: Student's for costs, and for violations the "
    "wider of Student's and the exact binomial. A cost means little without its violation rate."
)
_DPI = 150


def report(sources: str | Path | Sequence[str | Path], output: str | Path) -> Path:
    """Write `index.html`, `runs.csv`, `summary.csv` and `curves.csv` into `output`."""
    results = _gather([sources] if isinstance(sources, (str, Path)) else sources)
    output = Path(output).expanduser()
    sections = grouped(results, lambda result: (result.study, result.task))
    titles = [": ".join(filter(None, key)) for key in sections]
    tables: dict[str, list[Row]] = {"runs": [], "summary": [], "curves": []}
    links = "".join(
        f'<li><a href="#s{i}">{escape(title)}</a></li>' for i, title in enumerate(titles)
    )
    body = [f'<h1>epi-lightning report</h1><p class="note">{escape(_METHOD)}</p><ul>{links}</ul>']
    # A "$" in a run's name is text, not mathematics, and a rare glyph is no reason to warn.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        for index, ((study, _), runs) in enumerate(
            tqdm(sections.items(), "drawing", unit="task", disable=None)
        ):
            rows = rows_of(runs)
            summary = over_seeds(rows)
            for name, own in (("runs", rows), ("summary", summary), ("curves", _curve_rows(runs))):
                tables[name] += [{"study": study} | row for row in own]
            body += [
                f'<h2 id="s{index}">{escape(titles[index])}</h2>',
                *_section(runs, rows, summary),
            ]
    for name, rows in tables.items():
        write_csv(output / f"{name}.csv", rows)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>epi-lightning report</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
    )
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body)
    write_text(output / "index.html", page + "\n</body></html>\n")
    return output / "index.html"


def _gather(sources: Sequence[str | Path]) -> list[Result]:
    found: dict[tuple[Path, str], Result] = {}
    for source in sources:
        path = Path(source).expanduser().resolve()
        if not path.is_dir():
            raise ConfigError(f"{source} is not a folder: give a run's or a sweep's")
        if not (results := read_results(path)):
            raise ConfigError(f"{source} holds no finished run")
        found |= {(result.folder, result.variant): result for result in results}
    for runs in grouped(
        [run for run in found.values() if not run.study], lambda run: run.task
    ).values():
        _name_by_settings(runs)
    return list(found.values())


def _name_by_settings(runs: list[Result]) -> None:
    """Loose runs that differ only in their seed are one variant. Others must not be averaged."""

    def settings(run: Result) -> str:
        config = replace(load_config(run.folder / "config.yaml"), seed=0, run_dir=None)
        return repr((run.summary["iteration"], config))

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


def _section(runs: list[Result], rows: list[Row], summary: list[Row]) -> Iterator[str]:
    variants = grouped(runs, lambda run: run.variant)
    yield _table([_with_intervals(row) for row in summary])
    yield _figure(
        figures.learning_curves(variants), "Learning curves: the mean and range over seeds."
    )
    yield _figure(
        figures.cost_against_violations(summary), "Cost against violations. Lower left is better."
    )
    yield _figure(figures.trajectories(variants), "Trajectories of each variant's first run.")
    unfolded = True
    for name, own in variants.items():
        if picture := _figure(
            figures.z_through_training(own[0]),
            "z* and the active branch along one training episode.",
        ):
            yield _folded(f"z* through training: {name}", picture, unfolded)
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
    yield _folded("Each run", _table([{key: row[key] for key in columns} for row in rows]))


def _folded(title: str, html: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}><summary>{escape(title)}</summary>{html}</details>"


def _number(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.1%}" if "_rate" in name or name.startswith("value_error") else f"{value:.4g}"


def _with_intervals(row: Row) -> Row:
    shown = {key: row[key] for key in ("variant", "evaluation", "seeds", "cost")}
    rate, low, high = (
        _number("_rate", row[f"violation_rate{end}"]) for end in ("", "_low", "_high")
    )
    shown["violating episodes"] = f"{rate} ({low} to {high})"
    for name in (key for key in row if f"{key}_half_width" in row):
        half_width = row[f"{name}_half_width"]
        spread = "" if half_width is None else f" ± {_number(name, float(f'{half_width:.2g}'))}"
        shown[name] = _number(name, row[name]) + spread
    return shown


def _table(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key, value in row.items() if value != ""))
    head = "".join(f"<th>{escape(column.replace('_', ' '))}</th>" for column in columns)
    lines = (
        "".join(f"<td>{escape(_number(column, row.get(column, '')))}</td>" for column in columns)
        for row in rows
    )
    return (
        f'<div class="table"><table><tr>{head}</tr><tr>{"</tr><tr>".join(lines)}</tr></table></div>'
    )


def _figure(figure: Figure | None, caption: str) -> str:
    if figure is None:
        return ""
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=_DPI)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    image = f'<img src="{source}" width="{figure.get_figwidth() * 90:.0f}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
