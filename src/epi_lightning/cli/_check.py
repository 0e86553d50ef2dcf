"""Test a system, and explain each finding."""

import argparse
import textwrap

TAKES_OVERRIDES = True
EXAMPLES = ("--config examples/pendulums",)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", "-c", metavar="FILE", required=True, help="names the system")


def run(arguments: argparse.Namespace) -> int:
    from epi_lightning.config._load import read_draft

    read_draft(arguments.config, arguments.overrides)  # so that a typo does not wait for torch

    from epi_lightning.checking._check import check

    findings = check(arguments.config, arguments.overrides)
    for finding in findings:
        lead = f"{finding['level']:<8} {finding['topic']:<14} "
        print(
            textwrap.fill(
                finding["message"],
                110,
                initial_indent=lead,
                subsequent_indent=" " * len(lead),
                break_long_words=False,
                break_on_hyphens=False,
            )
        )
    return int(any(finding["level"] == "error" for finding in findings))
