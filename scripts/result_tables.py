"""Fills the docs' tables from the rows in results/."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from epi_lightning.experiments.runs._results import Row, grouped
from epi_lightning.experiments.runs._statistics import over_seeds

ROOT = Path(__file__).parents[1]
_NAMES = "results", "method", "paper", "baselines", "guard", "swarm"
PAGES = [ROOT / "docs" / f"{name}.md" for name in _NAMES]
BEST_KNOWN = {"mpe_target": 3.298, "mpe_formation": 2.140, "mpe_line": 5.467, "mpe_corridor": 3.624}
LEARNED = "algorithm.dynamics=learned algorithm.cost=learned"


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


def figures(runs: list[Row], key: str, form: str = "{:,.0f}") -> str:
    return each(runs, lambda run: form.format(float(run[key])) if run.get(key) else "").strip(", ")


def certified(run: Row) -> str:
    return (
        f"{float(run['risk']):.0e}".replace("e-0", "e-") if run["certified"] == "True" else "**no**"
    )


def violating(runs: list[Row]) -> Row:
    return {"violating": f"{figures(runs, 'violating')} of {int(runs[0]['episodes']):,}"}


def fits(settings: str = "") -> dict[str, list[Row]]:
    runs = [run for run in read("risk") if run["settings"] == settings]
    return grouped(runs, lambda run: run["plant"])


def _outcome(runs: list[Row]) -> Row:
    return {
        "certified at": each(runs, certified),
        "tests": figures(runs, "tests"),
        **violating(runs),
        "CPU s": figures(runs, "cpu_seconds"),
    }


def plants(*names: str, settings: str = "") -> str:
    runs = fits(settings)
    return markdown(
        [
            {
                "plant": f"[{name.rstrip('+')}](../conf/plants/{name.rstrip('+')}.py)",
                "cost / optimum": figures(runs[name], "cost", "{:.3f}"),
            }
            | _outcome(runs[name])
            for name in names
        ]
    )


def learned_plants() -> str:
    return plants(*fits(LEARNED), settings=LEARNED)


def _result(task: str, runs: list[Row], usual: float = 0.0) -> str:
    """A robot's distance, or the cost over the best known, or else over the `usual` one."""
    if runs[0].get("distance"):
        falls = f", with {figures(runs, 'fall_rate', '{:.1%}')} falls" * (task == "mujoco_ant")
        return f"{figures(runs, 'distance', '{:.2f}')} m{falls}"
    if not (unit := BEST_KNOWN.get(task, usual)):
        return f"a cost of {figures(runs, 'cost', '{:.3f}')}"
    ratios = each(runs, lambda run: f"{float(run['cost']) / unit:.3f}")
    return f"{ratios} × the {'best known' if task in BEST_KNOWN else 'default'} cost"


def tasks(*names: str) -> str:
    runs = fits()
    return markdown(
        [{"task": it, "result": _result(it, runs[it])} | _outcome(runs[it]) for it in names]
    )


def stock() -> str:
    return markdown(
        [
            {"task": f"[{name}](../conf/stock/{name}.yaml)", "return": figures(runs, "return")}
            | violating(runs)
            | {"CPU s": figures(runs, "cpu_seconds")}
            for name, runs in grouped(read("stock"), lambda run: run["plant"]).items()
        ]
    )


def peers() -> str:
    return markdown(
        [
            {
                "problem": run["problem"],
                "controller": run["controller"],
                "cost": f"{float(run['cost']):#.4g}",
                "violating": f"{int(run['violating']):,} of {int(run['episodes']):,}",
                "CPU s beforehand": figures([run | {"seed": 0}], "cpu_seconds"),
                "ms a decision": run["seconds_a_decision"]
                and f"{1e3 * float(run['seconds_a_decision']):.2g}",
            }
            for run in sorted(read("peers"), key=lambda run: run["problem"])
        ]
    )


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
            "certified at": each(runs, certified),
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
                "certified at": certified(run),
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


def critics_lead() -> str:
    """Each task's runs with the shipped recipe, seed by seed."""
    defaults, runs = fits(), [run for run in read("critics_lead") if not run["settings"]]
    return markdown(
        [
            {"task": task, "result": _result(task, own, float(defaults[task][0]["cost"]))}
            | violating(own)
            | {"CPU s": mean_cpu_seconds(own)}
            for task, own in grouped(runs, lambda run: run["plant"]).items()
        ]
    )


def guards() -> str:
    shown = {
        "certified at 1e-5, in test number": lambda run: (
            run["tests"] if run["certified"] == "True" else "none"
        ),
        "CPU s of training": lambda run: f"{float(run['training_cpu_seconds']):.0f}",
        "violating episodes, alone and guarded": lambda run: (
            f"{int(run['violating_alone']):,} and {run['violating']}"
        ),
        "decisions changed, where it keeps clear alone": lambda run: percent(
            run["changed_where_clear_by_0.03"] or run["changed_where_clear_by_0.25"]
        ),
        "cost, over the controller's alone": lambda run: f"{float(run['cost_over_alone']):.2f}",
        "the controls' total variation, likewise": lambda run: (
            f"{float(run['travel_over_alone']):.2f}"
        ),
        "decisions changed in 6 episodes, and by IPOPT": lambda run: (
            f"{percent(run['guard_changed'])} and {percent(run['ipopt_changed'])}"
        ),
    }
    groups = grouped(read("guard"), lambda run: run["controller"])
    return markdown(
        [
            {"": name} | {it: each(runs, show) for it, runs in groups.items()}
            for name, show in shown.items()
        ]
    )


def swarm() -> str:
    shown = {"safe_agents": "safe", "reached": "reached"}
    return markdown(
        [
            {key: run[key] for key in ("algorithm", "agents", "obstacles", "density", "episodes")}
            | {heading: percent(run[key]) for key, heading in shown.items()}
            | {"cost": f"{float(run['cost']):.3g}"}
            for run in read("swarm")
        ]
    )


def _plant(name: str) -> str:
    """Of a class's name."""
    return re.sub(r"\B(?=[A-Z])", "_", name.removeprefix("Installed")).lower()


def monitor() -> str:
    """Of the alarm that any signal raises, with checks between decisions."""

    def row(run: Row) -> Row:
        safe = int(run["episodes"]) - int(run["violating"])
        return {
            "plant": _plant(run["task"]),
            "fault": run["fault"],
            "violations warned of": f"{run['warned']} of {run['violating']}",
            "median lead, s": run["median_lead_seconds"]
            and f"{float(run['median_lead_seconds']):.1f}",
            "safe but alarmed": f"{run['safe_but_alarmed']} of {safe:,}",
        }

    return markdown([row(run) for run in read("monitor") if run["signal"].startswith("any, ")])


def ipopt() -> str:
    return markdown(
        [
            {
                "plant": _plant(run["plant"]),
                "C, µs": f"{float(run['c_microseconds']):.1f}",
                "with the monitor": f"{float(run['with_monitor_microseconds']):.1f}",
                "IPOPT's median, µs": f"{float(run['ipopt_median_microseconds']):,.0f}",
                "cost over IPOPT's": f"{float(run['policy_cost']) / float(run['ipopt_cost']):.3f}",
            }
            for run in read("speed/ipopt")
        ]
    )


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


def distances(name: str) -> str:
    groups = grouped(read(name), lambda run: (run["task"], label(run)))
    return markdown(
        [
            {"task": task, "variant": variant} | locomotion(runs)
            for (task, variant), runs in groups.items()
        ]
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


MAKERS = (
    *(plants, learned_plants, tasks, textbook, mixes, stock, speed_limits, peers, monitor, ipopt),
    *(critics_lead, means, pivot, distances),
    *(rules, guards, swarm, trial_counts, comparison),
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
