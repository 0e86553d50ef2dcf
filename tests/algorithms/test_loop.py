"""Costates through the installed loop, against autograd on a simulation written here."""

import pytest
import torch
from support import learner

from epi_lightning import ODESystem
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._feedback import feedback
from epi_lightning.epigraph._costates import Stage

STEPS, DT = 12, 0.1


class Tanks(ODESystem):
    """Integrators, so that an interval's mean control gives its exact end."""

    action_sizes = (1, 1)
    control_bounds = ((0, 4), (-3, 1))
    start_bounds = ((0, 1), (0, 1))
    sees = ((0,), (0, 1))

    def f(self, x, u):
        return [u[:, 0] - 2, u[:, 1] + u[:, 0] / 2]

    def l(self, x, u):
        return x.square().sum(-1)

    def c(self, x):
        return x[:, 0] - 50


class Slewed(Tanks):
    control_rate_bounds = ((-3, 4), None)
    initial_control = (1, 0)


class Smooth(Tanks):
    def l(self, x, u, u_prev):
        return (u - u_prev).square().sum(-1)


def simulate(policy, rollout, nudges, delay, initial):
    """Each step's state, with the actions moved by `nudges`."""
    centre, half = torch.tensor([2.0, -1.0]), torch.tensor([2.0, 2.0])
    x, sent, states = rollout.state[0, :, :2], [], []
    memory, dt = policy.blank_memory(len(x)), torch.full((len(x),), DT)
    gain = 1.0 if rollout.gain is None else rollout.gain[0, :, :, 0]
    whole, part = int(delay / DT), delay / DT % 1
    for step, nudge in enumerate(nudges):
        seen = torch.stack([torch.stack([x[:, 0], 0 * x[:, 0]], -1), x], 1)
        recalled = policy.recall(seen, dt, memory) if memory.numel() else None
        mean = policy.mean(policy.features(recalled.seen if recalled else seen, dt))
        action = (policy.allowed(mean, recalled) if recalled else mean.clamp(-1, 1)) + nudge
        memory = policy.remember(recalled, dt, action) if recalled else memory
        sent.append(gain * (centre + half * action[..., 0]))
        first = sent[0] if initial is None else gain * torch.tensor(initial)
        later, earlier = (sent[i] if i >= 0 else first for i in (step - whole, step - whole - 1))
        u = (1 - part) * later + part * earlier
        x = x + DT * torch.stack([u[:, 0] - 2, u[:, 1] + u[:, 0] / 2], -1)
        held = [sent[-1], sent[-2] if step else centre.expand_as(u)]
        states.append(torch.cat([x, *held], -1)[:, : rollout.state.shape[-1]])
    return torch.stack(states)


@pytest.mark.parametrize(
    ("system", "delay", "settings"),
    [
        (Tanks, 0.03, []),
        (Tanks, 0.0, ["algorithm.memory=true"]),
        (Tanks, 0.24, ["algorithm.memory=true", "task.actuator_gain=[0.8, 1.2]"]),
        (Slewed, 0.0, []),
        (Slewed, 0.13, ["algorithm.memory=true"]),
        (Smooth, 0.0, []),
    ],
)
def test_the_gradient_in_each_decision_is_that_of_the_whole_loop(system, delay, settings):
    clock = {"kind": "fixed", "dt": DT, "duration": STEPS * DT}
    config = {"task": {"name": system, "clock": clock, "delay": delay}}
    algorithm, batches = learner(config, "algorithm.noise_start=1e-9", *settings)
    policy = algorithm.policy
    torch.nn.init.normal_(policy.network.layers[-1].weight, std=0.7)
    batch = next(batches)
    algorithm.progress = 1.0  # so that reading the batch leaves the policy's scales alone
    rollout: Rollout = algorithm.read(batch)
    assert rollout.free.float().mean() > 0.2

    nudges = torch.zeros_like(rollout.sample, requires_grad=True)
    states = simulate(policy, rollout, nudges, delay, getattr(system, "initial_control", None))
    weights = torch.randn_like(rollout.state)
    torch.testing.assert_close(states, rollout.next_state, atol=1e-4, rtol=1e-4)
    (wanted,) = torch.autograd.grad((states * weights).sum(), nudges)

    of_head, size = weights[:, :, None], rollout.state.shape[-1]
    carry = torch.ones(*rollout.dt.shape, 1)
    stage = Stage(0 * of_head, of_head, torch.zeros(*carry.shape, 2), carry)
    _, by_action = algorithm.models.costates(
        rollout,
        stage,
        0 * of_head[rollout.last],
        carry * ~rollout.last[..., None],
        feedback(rollout, algorithm.task, policy, algorithm.known.observe, 1.0),
        torch.full((1, size), 1e9),
        torch.ones(size),
    )
    torch.testing.assert_close(DT * by_action[:, :, 0], wanted[..., 0], atol=2e-3, rtol=2e-3)
