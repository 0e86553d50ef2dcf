"""Save a policy as .pt2 or .onnx, to run without this package."""

import argparse

TAKES_OVERRIDES = False
EXAMPLES = (
    "runs/my_run/checkpoints/last.ckpt --output team.pt2",
    "runs/my_run --output first.onnx --agent 0",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a checkpoint, or a run's folder")
    parser.add_argument("--output", "-o", metavar="FILE", required=True, help=".pt2 or .onnx")
    parser.add_argument("--agent", type=int, help="only this agent, counted from 0")


def run(arguments: argparse.Namespace) -> None:
    from epi_lightning.analysis._export import export

    print("Wrote", export(arguments.checkpoint, arguments.output, agent=arguments.agent))
