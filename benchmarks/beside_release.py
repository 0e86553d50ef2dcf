"""Times `fit` and `verify` beside the last release's, one just after the other.

    python benchmarks/beside_release.py [--seeds 113] [PLANT[+] ...]

Rows go to results/beside_release.csv, and a second call carries on.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from plants import resumable
from risk import PLANTS, fitted
from rows import RESULTS, ROOT

from epi_lightning.experiments.runs._results import Row

RELEASE = "85354db"
# No count of episodes this small meets that risk, so only the count is timed.
_TIMED = """import sys, time, epi_lightning as epi
def seconds(episodes):
    began = time.process_time()
    epi.verify(sys.argv[1], risk=1e-9, episodes=episodes, search=0, margins=False, jobs=1)
    return time.process_time() - began
count = int(sys.argv[2])
_, few, many = map(seconds, (1, 2, 2 + count))
print(1e6 * (many - few) / count)"""


def release_tree() -> Path:
    if not (tree := ROOT / "runs" / RELEASE).exists():
        tree.parent.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(
            ["tar", "-xC", partial := tempfile.mkdtemp(dir=tree.parent)], input=archive, check=True
        )
        Path(partial).rename(tree)
    return tree


def times(name: str, seed: int, settings: list[str], tree: Path, timed: int) -> Row:
    """`verify` is timed on so many episodes."""
    environment = {"PYTHONPATH": str(tree / "src"), "OMP_NUM_THREADS": "1"}
    with fitted(name, seed, settings, **environment) as (summary, seconds):
        command = [sys.executable, "-c", _TIMED, summary["run_dir"], str(timed)]
        return {
            "cpu_seconds": seconds,
            "training_seconds": summary["cpu_seconds"],
            "microseconds": float(subprocess.check_output(command, env=environment)),
        }


def measure(name: str, seed: int, settings: list[str]) -> Row:
    earlier = times(name, seed, settings, release_tree(), 2000)
    own = times(name, seed, settings, ROOT, 40_960)
    return own | {f"release_{key}": it for key, it in earlier.items()}


if __name__ == "__main__":
    release_tree()
    resumable(__doc__, RESULTS / "beside_release.csv", PLANTS, measure, "113")
