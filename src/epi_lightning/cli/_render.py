"""Draw a trained team as a GIF, an MP4 or a PNG."""

import argparse

TAKES_OVERRIDES = True
EXAMPLES = (
    "runs/my_run/checkpoints/last.ckpt --output team.gif",
    "runs/my_run --output paths.png --episodes 20",
    "runs/my_run --output worst.gif --replay runs/my_run/verification/last-worst.json",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CKPT", help="a checkpoint, or a run's folder")
    parser.add_argument("--output", "-o", metavar="FILE", required=True, help=".gif, .mp4 or .png")
    parser.add_argument("--episodes", type=int, default=10, help="in a PNG (default 10)")
    parser.add_argument("--seed", type=int, default=0, help="which episodes (default 0)")
    parser.add_argument("--replay", metavar="FILE", help="draw this worst case from `verify`")


def run(arguments: argparse.Namespace) -> None:
    from epi_lightning.rendering._render import render

    chosen = {name: getattr(arguments, name) for name in ("episodes", "seed", "replay")}
    print("Wrote", render(arguments.checkpoint, arguments.output, arguments.overrides, **chosen))
