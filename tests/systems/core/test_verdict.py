"""What is said of an evaluated policy, on a mass that must stop short of a wall."""

import json

import numpy as np
import pytest
import torch

from epi_lightning import ODESystem
from epi_lightning.cli._evaluate import describe
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.core._verdict import verdict
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.systems.ode._task import ODE


class Mass(ODESystem):
    action_sizes, start_bounds, state_names = (1,), (0, 0), ("position", "speed")

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return -x[:, 0]

    def c(self, x):
        return {"too fast": x[:, 1] - 9, "wall": x[:, 0] - 1}


def evaluated(action, **members):
    clock = ClockConfig(kind="fixed", dt=0.1, duration=2.0)
    system = ODE(UserTaskConfig(clock=clock), type("Mine", (Mass,), members)())
    return system, evaluation_episodes(system, lambda o, dt: 0 * o[..., :1] + action, 20, 0)


def history(*rates):
    return [
        {"iteration": 10 * i, "violation_rate": rate, "cost": -i} for i, rate in enumerate(rates, 1)
    ]


def test_the_metrics_say_which_constraint_how_far_and_when():
    metrics = summarise(*evaluated(1.0))
    kept, broken = metrics["constraints"]
    assert (kept["violation_rate"], kept["first_time"]) == (0, None)
    assert kept["worst"] == pytest.approx(-7)
    # x = t² / 2 reaches the wall at 1.41 s, and 2 at the end.
    assert broken == pytest.approx(
        {"name": "wall", "violation_rate": 1, "worst": 1, "worst_time": 1.95, "first_time": 1.45}
    )
    assert "wall" in describe(metrics) and "too fast" not in describe(metrics)
    names = [line.split()[0] for line in describe(metrics).splitlines()]
    assert names[names.index("wall") - 1] == "violation_rate"


def test_a_safe_policy():
    found = verdict(*evaluated(0.0))
    assert (found["safe"], found["cause"], found["broken"]) == (True, None, [])
    assert "below 16.8%" in found["sentences"][0]


@pytest.mark.parametrize(
    ("members", "run", "causes", "words"),
    [
        ({}, (history(*[1] * 10),), ["not_learned"], "policy is at fault"),
        ({}, (history(*np.linspace(1, 0.2, 10)),), ["too_short"], "still falling"),
        ({}, (history(1),), ["too_short"], "only 10 iterations"),
        ({}, (history(1), False), ["stopped"], "resume"),
        ({"start_bounds": (1.5, 0)}, (), ["unsafe_starts"], "sign of c"),
        ({"start_bounds": ((0, 1.5), 0)}, (), ["unsafe_starts", "not_learned"], "Narrow"),
        # Braking from speed v takes v² / 2.
        ({"start_bounds": (0, 1.43)}, (), ["no_safe_control_found"], "speed = 1.43"),
        ({"start_bounds": (0, 1.40)}, (), ["not_learned"], "policy is at fault"),
        ({"terminated": lambda self, x: x[:, 0] > 0}, (), ["ends_at_once"], "`terminated`"),
        ({"succeeded": lambda self, x: x[:, 0] > 0}, (), ["ends_at_once"], "`succeeded`"),
        ({"f": lambda self, x, u: [0, (-x[:, 0] - 1).sqrt()]}, (), ["diverged"], "diverged in 20"),
    ],
)
def test_the_causes_are_told_apart(members, run, causes, words):
    found = verdict(*evaluated(1.0, **members), *run)
    assert (found["safe"], found["causes"]) == (False, causes)
    assert words in " ".join(found["sentences"]) and "NOT" in found["sentences"][0]
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_a_policy_that_gives_nan_is_not_safe():
    found = verdict(*evaluated(torch.nan))
    assert found["cause"] == "diverged" and "not a number" in found["sentences"][-1]
