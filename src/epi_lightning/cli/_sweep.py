"""Run a study, or a grid of overrides and seeds. Run it again to carry on."""

import argparse
import shlex

TAKES_OVERRIDES = True
EXAMPLES = (
    "losses --quick",
    "--config mpe_target --seeds 113,114 algorithm.name=epi,macpo --output runs/grid",
    "baselines --slurm slurm_partition=cpu,timeout_min=30",
)


def _seeds(text: str) -> list[int]:
    return [int(seed) for seed in text.split(",")]


def _parameters(text: str) -> dict[str, int | str]:
    pairs = (pair.split("=", 1) for pair in text.split(",") if pair)
    return {key: int(value) if value.isdigit() else value for key, value in pairs}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", nargs="?", help="a study's file or shipped name")
    parser.add_argument(
        "--config", "-c", metavar="FILE", help="a config to vary, in place of a study"
    )
    parser.add_argument("--seeds", type=_seeds, default=[], help="such as 113,114,115")
    parser.add_argument("--quick", action="store_true", help="the study's small size")
    parser.add_argument(
        "--output", "-o", metavar="DIR", help="the sweep's folder (default runs/STUDY)"
    )
    parser.add_argument("--jobs", "-j", type=int, help="runs at once (default one for each core)")
    parser.add_argument(
        "--slurm",
        type=_parameters,
        nargs="?",
        const={},
        metavar="KEY=VALUE,...",
        help="submit through submitit, with these parameters",
    )


def run(arguments: argparse.Namespace) -> int:
    from epi_lightning.experiments.sweeps._sweep import sweep

    options = {
        name: getattr(arguments, name)
        for name in ("config", "seeds", "output", "quick", "jobs", "slurm")
    }
    done = sweep(arguments.study, arguments.overrides, **options)
    folder = done["output"]
    print(f"{len(done['rows'])} rows in {folder}/results.csv; {len(done['failed'])} runs failed.")
    print(f"Report: python -m epi_lightning report {shlex.quote(folder)} --output reports/sweep")
    return int(bool(done["failed"]))
