"""Helpers that several test files share."""

import csv
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from lightning import Trainer

import epi_lightning
from epi_lightning.algorithms._registry import build_algorithm
from epi_lightning.config._load import read_draft
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.systems.core._description import problem_of
from epi_lightning.tasks._settings import with_system
from epi_lightning.training.callbacks._iterations import Counts, begin_iteration
from epi_lightning.training.collection._team_rollouts import rollouts_class

TESTS = Path(__file__).parent
ROOT = TESTS.parent
COMMAND = [sys.executable, "-m", "epi_lightning"]
ALL_ALGORITHMS = list(ALGORITHMS)
PARTICLES = [
    f"mpe_{name}" for name in ("target", "formation", "line", "corridor", "spread", "predator_prey")
]
ALL_TASKS = [
    *([name] for name in (*PARTICLES, "oscillator")),
    *(["mujoco_half_cheetah", f"task.partition={name}"] for name in ("2x3", "3x2", "6x1")),
    *(["mujoco_ant", f"task.partition={name}"] for name in ("2x4", "2x4d", "4x2", "8x1")),
]
TINY = [
    "iterations=3",
    "episodes=4",
    "risk=0.5",
    "task.clock.steps=12",
    "evaluation.episodes=2",
    "evaluation.final_episodes=2",
    "algorithm.minibatch=16",
    "algorithm.actor_steps=2",
    "algorithm.critic_steps=2",
    "algorithm.actor_hidden=[8, 8]",
    "algorithm.critic_hidden=[8, 8]",
    "trainer.enable_progress_bar=false",
]
# Settings of `algorithm` with which a tiny critic learns much from one batch.
THOROUGH = ["critic_steps=60", "minibatch=192", "critic_rate=0.03"]


def _tiny(call, config, overrides, **options):
    """Episodes are shortened where the clock counts steps."""
    try:
        return call(config, [*TINY, *overrides], **options)
    except epi_lightning.EpiError as error:
        if "task.clock.steps has no effect" not in str(error):
            raise
    return call(config, [*(it for it in TINY if "clock" not in it), *overrides], **options)


def tiny_fit(config, *overrides, **options):
    return _tiny(epi_lightning.fit, config, overrides, **options)


def barely_trained(config, *overrides):
    """A run that is stopped after one iteration, and so is spared the test of its risk.

    That test runs an ODE's own code in fine steps, which can take far longer than the training.
    """
    return tiny_fit(config, "iterations=2", "trainer.max_steps=1", *overrides)


def tiny_build(config, *overrides):
    return _tiny(epi_lightning.build, config, overrides)


def quiet_trainer(**options):
    off = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**{"accelerator": "cpu", "max_epochs": 1, **off, **options})


def manual_code(page):
    """The Python examples of a page under docs/."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def system_of(config, *overrides):
    return with_system(read_draft(config, overrides), threads=1)[1]


def learner(config, *overrides, rank=0):
    """An algorithm and its batches, to step by hand without a Trainer."""
    settings, system = _tiny(lambda *given: with_system(read_draft(*given), 1), config, overrides)
    algorithm = build_algorithm(
        settings.algorithm, problem_of(system), system.for_training().known_terms(), settings.seed
    )

    def batches():
        kind = rollouts_class(system)
        loader = iter(kind(settings, system, algorithm, range(settings.iterations), rank))
        for iteration in range(settings.iterations):
            begin_iteration(settings, algorithm, Counts(iteration), rank)
            yield next(loader)

    return algorithm, batches()


def advance(system, physics, action, dt):
    dt = np.broadcast_to(dt, len(physics)).astype(float)
    return system.advance(physics, action, dt, np.random.default_rng(0))


def random_actions(system, count, rng):
    return rng.uniform(-1, 1, (count, len(system.action_sizes), max(system.action_sizes)))


def run_command(*words, timeout=240, **options):
    return subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=timeout, **options
    )


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def learned_state(path):
    """All of a checkpoint that training depends on, by name."""
    contents = torch.load(path, weights_only=True)
    run = {key: value for key, value in contents["run"].items() if not key.endswith("_seconds")}
    flat, pending = (
        {},
        [("", {"run": run} | {k: contents[k] for k in ("state_dict", "optimisers", "replay")})],
    )
    while pending:
        name, value = pending.pop()
        if isinstance(value, (dict, list)):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            pending += [(f"{name}/{key}", item) for key, item in items]
        else:
            flat[name] = value
    return flat


def differences(first, second):
    """The names at which two dicts of tensors and numbers are not equal bit for bit."""
    assert first.keys() == second.keys()
    same = {
        k: torch.equal(v, second[k]) if torch.is_tensor(v) else v == second[k]
        for k, v in first.items()
    }
    return [name for name, equal in same.items() if not equal]


def distance(first, second):
    """Between two tensors, as a share of the larger. Rounding gives about 1e-7."""
    return float((first - second).norm() / max(first.norm(), second.norm()))


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
