"""A plant far from 0 is learned and controlled as the same plant at 0 is."""

from pathlib import Path

import numpy as np
import pytest
import torch
from exported import export, graph
from support import learner, tiny_fit

import epi_lightning as epi

FAR = 5.4e6


class Car(epi.ODESystem):
    action_sizes, state_names = (1,), ("north", "speed")

    def __init__(self, line=FAR, back=2):
        self.line, self.start_bounds = line, [(line - back - 1, line - back), 0]

    def f(self, x, u):
        return [x[:, 1], u[:, 0] - 0.1 * (x[:, 0] - self.line)]

    def l(self, x, u):
        return (x[:, 0] - self.line) ** 2 + 0.1 * u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - self.line - 0.05


class Stepping(Car, epi.DiscreteSystem):
    dt = 0.25

    def step(self, x, u):
        return x + self.dt * torch.stack(Car.f(self, x, u), 1)

    def observe(self, x):
        return [torch.stack([x[:, 0] - self.line, x[:, 0], x[:, 1]], 1)]


def config(kind=Car, line=FAR):
    clock = {"dt": 0.25, "duration": 3}
    return {"task": {"name": kind, "clock": clock, "arguments": {"line": line}}, "run_dir": "run"}


@pytest.mark.parametrize("kind", [Car, pytest.param(Stepping, marks=pytest.mark.slow)])
def test_training_goes_as_it_does_at_zero(kind):
    paths = []
    for line in (0, FAR):
        algorithm, batches = learner(config(kind, line))
        for batch in batches:
            algorithm.training_step(batch)
        paths.append(batch["state"])
        assert algorithm.task.origin[:2] == (FAR, 0)[: 2 * bool(line)]
    np.testing.assert_allclose(*paths, atol=2e-3)


@pytest.mark.slow
def test_a_stored_policy_keeps_its_origin_and_refuses_or_names_float32():
    tiny_fit(config())
    episode = epi.rollout("run", ["task.arguments.back=40"])  # which would measure another
    obs, dt = torch.from_numpy(episode["state"][0, :, None]), torch.full((12,), 0.25)
    policy = epi.load_policy("run")
    np.testing.assert_allclose(policy(obs, dt).detach(), episode["action"][0], atol=1e-5)
    usual = torch.from_numpy(epi.rollout("run")["state"][0, :, None])
    assert policy.in_range(usual, dt).any() and not policy.in_range(obs, dt).any()
    with pytest.raises(epi.EpiError, match=r"near 5400000, .* float64"):
        policy(obs.float(), dt)
    with pytest.raises(epi.EpiError, match=r"task\.origin"):
        epi.evaluate("run", ["task.origin=[]"])
    call, described = graph(export("run", Path("car.pt2"), monitor=True))
    assert described["agents"][0]["observations"] == ["north - 5400000", "speed"]
    assert not described["unobserved"]
    found = call(usual - torch.tensor([FAR, 0]), dt)[0]
    np.testing.assert_allclose(found, policy(usual, dt).detach(), atol=1e-5)
