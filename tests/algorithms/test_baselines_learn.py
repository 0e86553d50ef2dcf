"""Each baseline, with its shipped settings, on a problem whose answer is known."""

import pytest
import torch
from support import learner, system_of

from epi_lightning import ODESystem
from epi_lightning.systems.kernel._simulate import evaluation_episodes

BASELINES = ["macpo", "mappo_lag", "sac_lag", "eppo", "cbf", "penalty"]
FOR_A_SHORT_RUN = {
    "mappo_lag": ["multiplier_gain=10"],
    "eppo": ["actor_rate=0.02", "critic_rate=0.02"],
}


class Slider(ODESystem):
    """It would like to stand at 1, behind a wall at 0.7. Each argument is a unit."""

    action_sizes = (1,)

    def __init__(self, second=1.0, metre=1.0, cost=1.0, limit=1.0):
        self.second, self.metre, self.cost, self.limit = second, metre, cost, limit
        self.start_bounds = [(-0.2 * metre, 0.2 * metre)]

    def f(self, x, u):
        return u * self.metre / self.second

    def l(self, x, u):
        return self.cost * (x[:, 0] / self.metre - 1) ** 2

    def c(self, x):
        return [-x[:, 0] - 0.5 * self.metre, (x[:, 0] / self.metre - 0.7) * self.limit]


def slider(second=1.0, **units):
    clock = {"steps": 12, "low": 0.1 * second, "high": 0.2 * second}
    arguments = units | {"second": second}
    return {"task": {"name": f"{__name__}:Slider", "arguments": arguments, "clock": clock}}


def train(config, name, *overrides):
    algorithm, batches = learner(config, f"algorithm.name={name}", *overrides)
    for batch in batches:
        assert "fault" not in algorithm.training_step(batch)
    return algorithm.policy, batch


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.slow
def test_it_learns_to_approach_the_wall_and_to_stop(name):
    """Standing still costs 1.82, the best safe policy about 0.44, and any cheaper one violates."""
    settings = ["minibatch=128", "critic_steps=6", "actor_steps=4", *FOR_A_SHORT_RUN.get(name, [])]
    short = ["iterations=40", "episodes=32", *(f"algorithm.{it}" for it in settings)]
    policy, _ = train(slider(), name, *short)
    record = evaluation_episodes(system_of(slider()), policy, 200, 0)
    cost, violating = record.cost.mean(), record.violated.any(0).mean()
    assert cost < 1.1 and violating < 0.1


@pytest.mark.parametrize("name", BASELINES)
def test_it_learns_the_same_in_any_units(name):
    other = slider(2.0**-17, metre=2.0**10, cost=2.0**-12, limit=2.0**-9)
    short = "iterations=5", "episodes=16", "algorithm.optimiser=adam", "algorithm.safety_end=0"
    plain, scaled = (train(config, name, *short)[1]["mean"] for config in (slider(), other))
    assert plain.abs().max() > 0.01
    torch.testing.assert_close(scaled, plain, atol=0.02 * float(plain.abs().max()), rtol=0)


def test_the_graded_penaltys_gradient_is_that_of_its_discounted_sum():
    settings = "feedback=0", "horizon=0.2", "safety_end=0", "graded_weight=1", "constraint_margin=4"
    algorithm, batches = learner(
        slider(), "algorithm.name=penalty", *(f"algorithm.{it}" for it in settings)
    )
    rollout = algorithm.read(next(batches))
    found, _ = algorithm.return_alone(rollout, *algorithm.hinge_slopes(rollout))

    action, dt = rollout.action[..., 0].clone().requires_grad_(), rollout.dt
    after = rollout.state[0, :, 0] + (action * dt).cumsum(0)
    before = after - action * dt
    c = torch.stack([-before.minimum(after) - 0.5, before.maximum(after) - 0.7], -1)
    penalty, _ = algorithm.hinge(c)
    assert (penalty > 0).any()
    weight = algorithm.horizon.decay(dt.cumsum(0) - dt)
    rate = ((before + after) / 2 - 1) ** 2 + penalty
    (weight * algorithm.horizon.duration(dt) * rate).sum().backward()
    torch.testing.assert_close(found[..., 0], action.grad / weight / dt, atol=2e-3, rtol=1e-2)
