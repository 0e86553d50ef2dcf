"""Recomputes plant_optima.json, the costs that `plants.py` scores policies by.

    python benchmarks/plant_optima.py [PLANT ...]

Each is the optimum of `evaluate --optimum` from one of the scored starts, on a fixed clock of the
mean interval. No policy is among the guesses. It prints each plant's new costs over the old.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from plants import OPTIMA, Simulator

from epi_lightning._problem import Scenarios
from epi_lightning.optimum._search import optimal_costs
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

STARTS = 8


def optima(name: str) -> np.ndarray:
    task = load_config(f"plants/{name}").task
    starts = Simulator(name).starts(STARTS, np.random.default_rng(1)).numpy()
    intervals = np.full((STARTS, task.clock.steps), task.clock.mean_interval)
    return optimal_costs(build_system(task), Scenarios(starts, intervals))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or list(OPTIMA):
        began, costs = time.process_time(), optima(name)
        if np.isnan(costs).any():
            sys.exit(f"{name}: no safe control was found from some start: {costs}")
        change = np.round(costs / OPTIMA.get(name, np.nan), 4)
        print(f"{name:12} {time.process_time() - began:3.0f} CPU s  {change}", flush=True)
        OPTIMA[name] = [float(f"{cost:.5g}") for cost in costs]
        lines = ",\n".join(f' "{key}": {json.dumps(values)}' for key, values in OPTIMA.items())
        Path(__file__).with_name("plant_optima.json").write_text(f"{{\n{lines}\n}}\n")
