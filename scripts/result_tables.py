"""Fills the docs' tables from the rows in results/."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

from epi_lightning.experiments.runs._results import Row, grouped
from epi_lightning.experiments.runs._statistics import over_seeds

ROOT = Path(__file__).parents[1]
_NAMES = "results", "method", "environments", "paper", "baselines", "risk"
PAGES = [*(ROOT / "docs" / f"{name}.md" for name in _NAMES), ROOT / "benchmarks" / "README.md"]
BEST_KNOWN = {"mpe_target": 3.298, "mpe_formation": 2.140, "mpe_line": 5.467, "mpe_corridor": 3.624}


def read(*names: str) -> list[Row]:
    rows: list[Row] = []
    for name in names:
        with (ROOT / "results" / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
            rows += csv.DictReader(file)
    return rows


def markdown(rows: list[Row]) -> str:
    columns = [key for key in rows[0] if any(row[key] not in ("", "default") for row in rows)]
    lines = [columns, ["---"] * len(columns), *([str(row[key]) for key in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def percent(value: float | str) -> str:
    return f"{100 * float(value):.1f}".removesuffix(".0") + "%"


def label(row: Row) -> str:
    return re.sub(r"\b(algorithm|task)\.(name=|partition=)?", "", row["variant"])


def with_interval(row: Row, name: str) -> str:
    half_width = row[f"{name}_half_width"]
    return f"{row[name]:.3f}" + ("" if half_width is None else f" ± {half_width:.3f}")


def violations(row: Row) -> str:
    rate, low, high = (percent(row[f"violation_rate{end}"]) for end in ("", "_low", "_high"))
    return f"{rate} ({low} to {high})"


def means(*names: str) -> str:
    """Means over seeds, with 95% intervals."""
    table = over_seeds(read(*names))
    several_tasks = len({row["task"] for row in table}) > 1
    return markdown(
        [
            {
                "task": row["task"] * several_tasks,
                "variant": label(row),
                "cost": with_interval(row, "cost"),
                "violating": violations(row),
                "value error in the transient": percent(row["value_error_in_transient"])
                if "value_error_in_transient" in row
                else "",
                "CPU s": f"{row['cpu_seconds']:.0f}",
            }
            for row in table
        ]
    )


def each(runs: list[Row], show: Callable[[Row], str]) -> str:
    return ", ".join(map(show, sorted(runs, key=lambda run: int(run["seed"]))))


def mean_cpu_seconds(runs: list[Row]) -> str:
    return f"{sum(float(run['cpu_seconds']) for run in runs) / len(runs):.0f}"


def violating_episodes(run: Row) -> str:
    return str(round(float(run["violation_rate"]) * int(run["episodes"])))


def _seed_by_seed(runs: list[Row]) -> Row:
    shown = {
        "cost_over_optimum": ("cost / optimum", "{:.3f}"),
        "return": ("return", "{:.0f}"),
        "violating": (f"violating, of {int(runs[0]['episodes']):,}", "{:.0f}"),
        "more_violating": ("of 10,000 more", "{:.0f}"),
        "cpu_seconds": ("CPU s", "{:.0f}"),
    }
    return {
        heading: each(runs, lambda run, key=key, form=form: form.format(float(run[key])))
        for key, (heading, form) in shown.items()
        if key in runs[0]
    }


def _by_plant(file: str, settings: str, names: tuple[str, ...]) -> str:
    def linked(name: str) -> str:
        paths = f"conf/plants/{name}.py", f"conf/stock/{name}.yaml"
        return next((f"[{name}](../{it})" for it in paths if (ROOT / it).exists()), name)

    runs = [run for run in read(file) if run["settings"] == settings]
    groups, heading = (
        grouped(runs, lambda run: run["plant"]),
        "task" if "return" in runs[0] else "plant",
    )
    return markdown([{heading: linked(it)} | _seed_by_seed(groups[it]) for it in names or groups])


def benchmark(file: str, *names: str) -> str:
    """The runs with default settings of a script in benchmarks/, seed by seed."""
    return _by_plant(file, "", names)


def learned_plants(*names: str) -> str:
    return _by_plant("plants", "algorithm.dynamics=learned algorithm.cost=learned", names)


def certified(run: Row) -> str:
    return "yes" if run["certified"] == "True" else "**no**"


def risk() -> str:
    """Each plant's runs, seed by seed."""

    def row(name: str, runs: list[Row]) -> Row:
        return {
            "task": name.replace("+", ", installed"),
            "certified": each(runs, certified),
            "tests": each(runs, lambda run: run["tests"]),
            "cost": each(runs, lambda run: f"{float(run['cost']):.3f}"),
            "violating, of 2,000": each(runs, lambda run: run["violating"]).strip(", "),
            "CPU s": each(runs, lambda run: f"{float(run['cpu_seconds']):.0f}"),
        }

    return markdown([row(*it) for it in grouped(read("risk"), lambda run: run["plant"]).items()])


def textbook() -> str:
    said = {
        "Pole": ("a linearised cart-pole with box limits", "{:.3f} × LQR's cost"),
        "Cart": ("least time to a goal", "{:.2f} × the bang-bang time to its centre"),
        "Battery": ("a battery under 24 hourly prices", "{:.1%} of the best earnings"),
        "Room": ("a room that may start too cold", "cold for {:.2f} h, where 0.5 h is least"),
        "Car": ("a car that stops at a line", "a cost of {:.3f}"),
        "FarCar": ("the same, 5,400 km from the origin", "a cost of {:.3f}"),
    }

    def row(name: str, runs: list[Row]) -> Row:
        return {
            "problem": f"`{name}`, {said[name][0]}",
            "certified": each(runs, certified),
            "result": each(runs, lambda run: said[name][1].format(float(run["result"]))),
            "CPU s": mean_cpu_seconds(runs),
        }

    groups = grouped(read("textbook"), lambda run: run["plant"])
    return markdown([row(name, groups[name]) for name in said])


def mixes() -> str:
    return markdown(
        [
            dict(
                zip(("plant", "features"), run["plant"].replace(",", ", ").split(":"), strict=True)
            )
            | {
                "certified": certified(run),
                "bound": f"{float(run['risk_bound']):.0e}",
                "cost": f"{float(run['cost']):.2f}",
                "CPU s": f"{float(run['cpu_seconds']):.0f}",
            }
            for run in read("mixes")
        ]
    )


def rules() -> str:
    """Each run without a rule, beside the default run of its config."""
    runs = {tuple(run["plant"].split(":")): run for run in read("rules")}

    def change(rule: str, config: str) -> str:
        off, on = runs[rule, config], runs["none", config]
        dearer = (float(off["cost"]) - float(on["cost"])) / abs(float(on["cost"]))
        name = config.rpartition("/")[2].removeprefix("mpe_").removeprefix("mujoco_")
        if off["cost"] == "nan":
            return f"{name} stops with an error"
        return f"{name} {dearer:+.1%} ({on['violating']} → {off['violating']})"

    groups = grouped([{"rule": rule, "config": it} for rule, it in runs], lambda it: it["rule"])
    return markdown(
        [
            {
                "without": rule.replace("_", " "),
                "change of the cost (violating episodes, with → without)": "; ".join(
                    change(rule, it["config"]) for it in own
                ),
            }
            for rule, own in groups.items()
            if rule != "none"
        ]
    )


def ratios() -> str:
    pd_cost = {(row["task"], row["seed"]): row["cost"] for row in read("references")}

    def ratio(run: Row) -> str:
        reference = (
            BEST_KNOWN.get(run["task"])
            or run.get("lqr_cost")
            or pd_cost.get((run["task"], run["seed"]))
        )
        return f"{float(run['cost']) / float(reference):.3f}" if reference else "-"

    names = dict.fromkeys(BEST_KNOWN, "best known") | {"mpe_spread": "PD", "oscillator": "LQR"}
    return markdown(
        [
            {
                "task": task,
                "cost": each(runs, lambda run: f"{float(run['cost']):.3f}"),
                "reference": names.get(task, ""),
                "cost / reference": each(runs, ratio) if task in names else "",
                "violating, of 20,000": each(runs, violating_episodes),
                "CPU s": mean_cpu_seconds(runs),
            }
            for task, runs in grouped(read("defaults"), lambda run: run["task"]).items()
        ]
    )


def critics_lead() -> str:
    """Each task's runs with the shipped recipe, seed by seed."""
    defaults = grouped(read("defaults"), lambda run: run["task"])

    def row(task: str, runs: list[Row]) -> Row:
        if runs[0]["distance"]:
            result = each(runs, lambda run: f"{float(run['distance']):.2f}") + " m"
        else:
            usual = BEST_KNOWN.get(task) or fmean(float(it["cost"]) for it in defaults[task])
            result = each(runs, lambda run: f"{float(run['cost']) / usual:.3f}")
            result += " × the best known cost" if task in BEST_KNOWN else " × the default's cost"
        return {"task": task, "result": result} | _seed_by_seed(runs)

    runs = [run for run in read("critics_lead") if not run["settings"]]
    return markdown([row(*it) for it in grouped(runs, lambda run: run["plant"]).items()])


def locomotion(runs: list[Row]) -> Row:
    can_fall = runs[0]["task"] == "mujoco_ant"
    return {
        "distance, m": each(runs, lambda run: f"{float(run['distance']):.2f}"),
        f"violating, of {int(runs[0]['episodes']):,}": each(runs, violating_episodes),
        "falls": each(runs, lambda run: percent(run["fall_rate"])) if can_fall else "",
        "CPU s": mean_cpu_seconds(runs),
    }


def speed_limits() -> str:
    return markdown(
        [
            {
                "task": f"[{task}](../conf/speed_limit/{task}.yaml)",
                "return": each(runs, lambda run: f"{float(run['return']):.0f}"),
                "cost": each(runs, lambda run: f"{float(run['cost']):g}"),
                "mean steps": each(runs, lambda run: f"{float(run['episode_steps']):.0f}"),
                "CPU s": mean_cpu_seconds(runs),
            }
            for task, runs in sorted(grouped(read("speed_limit"), lambda run: run["task"]).items())
        ]
    )


def pivot(down: str, across: str, *names: str) -> str:
    """In each cell the cost over the best known, then the violation rate."""

    def cell(row: Row) -> str:
        return f"{row['cost'] / BEST_KNOWN[row['task']]:.3f}, {percent(row['violation_rate'])}"

    groups = grouped(over_seeds(read(*names)), lambda row: row[down])
    return markdown(
        [{down: key} | {row[across]: cell(row) for row in rows} for key, rows in groups.items()]
    )


def by_seed(*names: str) -> str:
    def ratio(run: Row) -> str:
        return f"{float(run['cost']) / BEST_KNOWN[run['task']]:.3f}"

    return markdown(
        [
            {
                "variant": variant,
                "cost / best known": each(runs, ratio),
                f"violating, of {int(runs[0]['episodes']):,}": each(runs, violating_episodes),
            }
            for variant, runs in grouped(read(*names), label).items()
        ]
    )


def distances(name: str) -> str:
    groups = grouped(read(name), lambda run: (run["task"], label(run)))
    return markdown(
        [
            {"task": task, "variant": variant} | locomotion(runs)
            for (task, variant), runs in groups.items()
        ]
    )


def accuracy() -> str:
    runs = [run for run in read("defaults") if run.get("value_error")]
    shown = {
        "value, relative, in the transient": lambda run: percent(run["value_error_in_transient"]),
        "value, relative, over whole episodes": lambda run: percent(run["value_error"]),
        "value, absolute": lambda run: f"{float(run['value_error_absolute']):.4f}",
        "action, on a scale of ±1": lambda run: f"{float(run['action_error']):.3f}",
    }
    return markdown(
        [{"median error": name, "each seed": each(runs, show)} for name, show in shown.items()]
    )


def trial_counts() -> str:
    names = "penalty", "cbf", "mappo_lag", "macpo", "eppo", "sac_lag"
    counts = {name: Counter(run["task"] for run in read(f"search_{name}")) for name in names}
    tasks = "mpe_formation", "mpe_corridor", "van_der_pol"
    return markdown(
        [{"trials of": f"`{name}`"} | {it: counts[name][it] for it in tasks} for name in names]
    )


def comparison(equal: str) -> str:
    """The rows of benchmarks/baselines.py at equal "steps" or "time", with a column a task."""

    def cell(runs: list[Row]) -> str:
        costs = each(runs, lambda run: f"{float(run['cost_over_best']):.3f}")
        return f"{costs} ({each(runs, lambda run: run['violating'])})"

    rows = [row for row in read("comparison") if row["equal"] == equal and row["share"] == "1"]
    blank = dict.fromkeys((row["task"] for row in rows), "")
    return markdown(
        [
            {"algorithm": f"`{name}`"}
            | blank
            | {task: cell(own) for task, own in grouped(runs, lambda run: run["task"]).items()}
            for name, runs in grouped(rows, lambda row: row["variant"]).items()
        ]
    )


def _whole(name: str, rounded: Callable[[str], str]) -> str:
    return markdown(
        [
            {key.replace("_", " "): rounded(it) for key, it in row.items() if key != "commit"}
            for row in read(name)
        ]
    )


def as_recorded(name: str) -> str:
    def rounded(text: str) -> str:
        return f"{float(text):.4g}" if re.fullmatch(r"\d+\.\d+", text) else text

    return _whole(name, rounded)


def speed(name: str) -> str:
    def rounded(text: str) -> str:
        if not re.fullmatch(r"[\d.]+", text):
            return text
        return f"{float(text):,.0f}" if float(text) >= 100 else f"{float(text):.3g}"

    return _whole(f"speed/{name}", rounded)


MAKERS = (
    means,
    benchmark,
    learned_plants,
    risk,
    textbook,
    mixes,
    rules,
    ratios,
    critics_lead,
    speed_limits,
    pivot,
    by_seed,
    distances,
    accuracy,
    trial_counts,
    comparison,
    as_recorded,
    speed,
)
TABLES = {table.__name__: table for table in MAKERS}


def pages() -> dict[Path, str]:
    def fill(match: re.Match[str]) -> str:
        table, *arguments = match[1].split()
        return f"<!-- table: {match[1]} -->\n{TABLES[table](*arguments)}"

    table = re.compile(r"<!-- table: (.*?) -->\n(?:\|.*\n)*")
    return {page: table.sub(fill, page.read_text(encoding="utf-8")) for page in PAGES}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
