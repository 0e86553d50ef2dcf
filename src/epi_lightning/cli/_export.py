"""Save a policy as C, .pt2 or .onnx, to run without this package."""

import argparse

TAKES_OVERRIDES = False
EXAMPLES = (
    "runs/my_run --output policy.c --monitor",
    "runs/my_run/checkpoints/last.ckpt --output team.pt2",
    "runs/my_run --output first.onnx --agent 0 --physical",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a checkpoint, or a run's folder")
    parser.add_argument("--output", "-o", metavar="FILE", required=True, help=".c, .pt2 or .onnx")
    parser.add_argument("--agent", type=int, help="only this agent, counted from 0")
    parser.add_argument(
        "--physical",
        action="store_true",
        help="controls in their own units, not in [-1, 1]; C always gives both",
    )
    parser.add_argument(
        "--monitor",
        action="store_true",
        help="add signals for a supervisor: constraint values, an unfamiliar observation, and one "
        "that departs from the model. It runs the checkpoint's task",
    )
    parser.add_argument(
        "--algorithm", metavar="FILE:CLASS", help="to import, if the policy's class is your own"
    )
    parser.add_argument(
        "--allow_unsafe",
        action="store_true",
        help="export even a policy that fit or verify found unsafe; the file then says so",
    )


def run(arguments: argparse.Namespace) -> None:
    from epi_lightning.exporting._export import export, files_of

    options = ("agent", "physical", "monitor", "algorithm", "allow_unsafe")
    chosen = {name: getattr(arguments, name) for name in options}
    path = export(arguments.checkpoint, arguments.output, **chosen)
    print("Wrote", " and ".join(str(it) for it in files_of(path, arguments.monitor) if it.exists()))
