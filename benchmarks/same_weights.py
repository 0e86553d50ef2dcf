"""Shows whether a change has altered what is learned.

    python benchmarks/same_weights.py COMMIT_OR_FOLDER [KEY=VALUE ...]

Trains short seeded runs of each algorithm and each kind of system, here and in the other source
tree, and prints the greatest difference between their weights. It fails if one exceeds
--tolerance.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch
from torch import Tensor

ROOT = Path(__file__).resolve().parents[1]
ALGORITHMS = ("epi", "epi_printed", "macpo", "mappo_lag", "sac_lag", "eppo", "cbf", "penalty")
LONG = ["iterations=100", "trainer.max_steps=32"]  # shorter runs neither scout nor grow episodes
SYSTEMS = {
    "oscillator": ["oscillator"],
    "robot": ["mujoco_half_cheetah"],
    "robot with a hazard": ["mujoco_ant"],
    "ODE": ["examples/pendulums"],
    "ODE with parameters": ["plants/reactor"],
    "installed ODE": ["plants/van_der_pol_installed", "iterations=10", "episodes=16"],
    "endless ODE": ["plants/van_der_pol_installed", "episodes=16", "task.clock.endless=true"],
    "growing episodes": ["plants/van_der_pol", "algorithm.dynamics=learned", *LONG],
    "scouted ODE": ["plants/furuta", "episodes=16", "task.clock.steps=60", *LONG],
    "random prey": ["mpe_predator_prey", "iterations=10", "episodes=16"],
    "rewards alone": ["stock/pendulum"],
    "team": ["examples/drones"],
    "swarm": ["swarm"],
    "MJCF": ["examples/arm"],
    "existing environment": ["speed_limit/hopper"],
}
CASES = {f"particles, {name}": ["mpe_corridor", f"algorithm.name={name}"] for name in ALGORITHMS}
CASES |= {f"{name}, epi": words for name, words in SYSTEMS.items()}
SHORT = [
    "iterations=5",
    "episodes=4",
    "evaluation.episodes=2",
    "evaluation.final_episodes=2",
    "algorithm.minibatch=32",
    "algorithm.actor_steps=2",
    "algorithm.critic_steps=2",
    "trainer.enable_progress_bar=false",
    "trainer.logger=false",
]
FIXED_CLOCKS = ("speed_limit/hopper", "stock/pendulum")
Weights = dict[str, Tensor]


def train(tree: Path, cases: list[str], overrides: list[str]) -> dict[str, Weights]:
    """Through the public API alone, which every release has."""
    import epi_lightning

    if not Path(epi_lightning.__file__).is_relative_to(tree):
        sys.exit(f"error: {tree} holds no src/epi_lightning")
    weights = {}
    for case in cases:
        config, *own = CASES[case]
        steps = ["task.clock.steps=16"] * (config not in FIXED_CLOCKS)
        summary = epi_lightning.fit(config, [*SHORT, *steps, *own, *overrides])
        weights[case] = torch.load(summary["checkpoint"], weights_only=True)["state_dict"]
    return weights


def weights_of(tree: Path, arguments: list[str]) -> dict[str, Weights]:
    """In a process of its own, since both trees hold a package of the same name."""
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [sys.executable, Path(__file__).resolve(), tree, *arguments, "--save=weights.pt"],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": str(tree / "src")},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"the runs of {tree} failed:\n{done.stderr}")
        return torch.load(Path(scratch, "weights.pt"), weights_only=True)


def source_tree(name: str, scratch: Path) -> Path:
    if Path(name).is_dir():
        return Path(name).resolve()
    archive = subprocess.run(["git", "archive", name], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: {name} is neither a folder nor a commit")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch, filter="data")
    return scratch.resolve()


def difference(ours: Tensor | None, theirs: Tensor | None) -> float:
    """Relative to the tensor's largest entry, if that is above 1."""
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return torch.inf
    if torch.equal(ours, theirs):
        return 0.0
    gap = (ours.double() - theirs.double()).abs().max() / theirs.double().abs().max().clamp(min=1)
    return float(gap.nan_to_num(torch.inf, torch.inf))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", help="a commit, or a folder that holds src/ and conf/")
    parser.add_argument("overrides", nargs="*", help="settings for every run")
    parser.add_argument("--only", default="", help="just the runs whose names hold this text")
    parser.add_argument("--tolerance", type=float, default=0.0)
    parser.add_argument("--save", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not (cases := [case for case in CASES if options.only in case]):
        parser.error(f"no run's name holds '{options.only}'")
    if options.save:
        torch.save(train(Path(options.other), cases, options.overrides), options.save)
        return
    arguments = [*options.overrides, f"--only={options.only}"]
    with tempfile.TemporaryDirectory() as scratch:
        theirs = weights_of(source_tree(options.other, Path(scratch)), arguments)
    ours = weights_of(ROOT, arguments)
    # Not at the top: the other tree's process runs this file too, and may have no such module.
    from epi_lightning.formats._weights import upgraded_weights

    theirs = {case: upgraded_weights(theirs[case], ours[case]) for case in cases}
    print("| run | tensors | greatest difference | in |\n|---|---|---|---|")
    worst = 0.0
    for case in cases:
        names = sorted(ours[case].keys() | theirs[case].keys())
        gap, name = max((difference(ours[case].get(n), theirs[case].get(n)), n) for n in names)
        print(f"| {case} | {len(names)} | {gap:.2g} | {name if gap else ''} |")
        worst = max(worst, gap)
    sys.exit(worst > options.tolerance)


if __name__ == "__main__":
    main()
