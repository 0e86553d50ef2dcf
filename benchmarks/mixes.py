"""Trains plants that mix the features of real jobs, with default settings.

    python benchmarks/mixes.py [--seeds 201] [PLANT:FEATURE,FEATURE... ...]

Each plant meets each feature, and so does each other feature, but for endless with a final
constraint, which has no meaning. The cost is over the plain plant's optimum. Rows go to
results/mixes.csv, and a second call carries on.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from installed import NOISE, installation
from plants import DRAWS_A_START, OPTIMA, Simulator, fit, resumable
from risk import outcome
from rows import RESULTS

import epi_lightning as epi
from epi_lightning.experiments.runs._results import Row
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.kernel._simulate import score
from epi_lightning.tasks._settings import open_config

MIXES = [
    "van_der_pol:installed,disturbed,final,rate",
    "van_der_pol:endless,disturbed,rate",
    "van_der_pol:learned,endless",
    "tanks:installed,disturbed,final,rate",
    "tanks:learned,endless",
    "overtake:installed,endless",
    "overtake:learned,installed,disturbed,final,rate",
]
# Each plant's disturbances, control_rate_bounds, and final constraint.
PLANTS = {
    # No policy could save its hardest starts from a control of 0, or with thrice the disturbance.
    "van_der_pol": ({0: 0.003}, "[(-3, 3)]; initial_control = [1]", "x.square().sum(-1) - 0.3**2"),
    "tanks": ({0: 0.01, 2: 0.01}, [(-0.5, 0.5)], "11.5 - x[:, :2]"),
    "overtake": ({3: 0.1}, [(-10, 10), (-0.4, 0.4)], "15 - x[:, 0]"),
}
_SETTINGS = {"endless": "task.clock.endless=true", "learned": "algorithm.dynamics=learned"}


def overrides(plant: str, features: list[str], folder: Path) -> list[str]:
    """They name a file in `folder`."""
    disturbances, rates, final = PLANTS[plant]
    members = {
        "installed": f"sensor_noise = {dict(enumerate(NOISE[plant]))}",
        "disturbed": f"disturbances = {disturbances}",
        "rate": f"control_rate_bounds = {rates}",
        "final": f"def final_constraint(self, x): return {final}",
    }
    lines = [
        "from epi_lightning.config.plugins._classes import import_class",
        f"class Mixed(import_class({Simulator(plant).name!r})):",
        *(f"    {members.get(it, 'pass')}" for it in features),
    ]
    (source := folder / "mixed.py").write_text("\n".join(lines))
    words = installation(plant, folder) if "installed" in features else []
    return [*words, f"task.name={source}:Mixed", *filter(None, map(_SETTINGS.get, features))]


def cost_ratio(plant: str, words: list[str], checkpoint: str) -> float:
    """From the optimum's starts, over the clock's own length."""
    system, rng = open_config(f"plants/{plant}", words)[1], np.random.default_rng(2)
    starts = Simulator(plant).starts(len(OPTIMA[plant]), np.random.default_rng(1))
    drawn = draw_scenarios(system, len(starts) * DRAWS_A_START, rng).cut(system.batch_steps)
    drawn.physics[:, : starts.shape[1]] = starts.repeat_interleave(DRAWS_A_START, 0)
    cost = score(system, epi.load_policy(checkpoint), drawn, rng).cost
    return float(cost.mean() / np.mean(OPTIMA[plant]))


def measure(name: str, seed: int, settings: list[str]) -> Row:
    plant, features = name.split(":")
    with tempfile.TemporaryDirectory() as folder:
        words = [*overrides(plant, features.split(","), Path(folder)), *settings]
        run, seconds = fit(f"plants/{plant}", seed, "physics_threads=1", *words)
        summary = json.loads(Path(run, "summary.json").read_text())
        return outcome(summary, seconds) | {"cost": cost_ratio(plant, words, summary["checkpoint"])}


if __name__ == "__main__":
    resumable(__doc__, RESULTS / "mixes.csv", MIXES, measure, "201")
