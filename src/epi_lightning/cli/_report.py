"""Turn runs and sweeps into one HTML page and CSV tables."""

import argparse

TAKES_OVERRIDES = False
EXAMPLES = ("runs/my_run runs/losses-quick --output reports/first",)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", metavar="RUN_OR_SWEEP", nargs="+", help="their folders")
    parser.add_argument("--output", "-o", metavar="DIR", required=True, help="the report's folder")


def run(arguments: argparse.Namespace) -> None:
    from epi_lightning.experiments.reports._report import report

    print("Wrote", report(arguments.sources, arguments.output), "and its CSV tables")
