"""What an actor remembers."""

import numpy as np
import pytest
import torch
from support import tiny_fit

import epi_lightning as epi
from epi_lightning._problem import Problem
from epi_lightning.networks._memory import RememberingPolicy


def remembering(announced=True):
    task = Problem(2, 1, (1, 1), 1, 0.1, True, announced=announced)
    policy = RememberingPolicy(task, [8])
    torch.nn.init.normal_(policy.network.layers[-1].weight, std=0.3)
    return policy


@pytest.mark.parametrize("announced", [True, False])
def test_averages_follow_real_time_on_any_clock(announced):
    """After a step from 0 to 1, a first-order filter stands at 1 - exp(-t / τ)."""
    policy, intervals = remembering(announced), 0.02 + 0.2 * torch.rand(8, 5)
    given = intervals if announced else intervals.roll(1, 0)
    memory = None
    for step in range(7):
        _, memory = policy.step(torch.full((5, 2, 1), float(step > 0)), given[step], memory)
    found = policy.recall(torch.ones(5, 2, 1), given[7], memory).past[:, 0, 1:, 0]
    since = intervals[1:7].sum(0)[:, None]
    wanted = 1 - np.exp(-since.numpy() / (0.1 * np.array(policy.time_constants)))
    np.testing.assert_allclose(found.detach(), wanted, atol=1e-5)


def test_an_agent_remembers_only_what_it_saw_itself():
    policy, seen, dt = remembering(), torch.randn(2, 4, 2, 1), torch.full((4,), 0.1)

    def second_action(first):
        return policy.step(seen[1], dt, policy.step(first, dt)[1])[0]

    moved = second_action(seen[0] + torch.tensor([[0.5], [0.0]])) - second_action(seen[0])
    assert moved[:, 0].abs().min() > 0 and not moved[:, 1].any()


@pytest.mark.parametrize("algorithm", ["epi", "eppo", "sac_lag"])
def test_a_policy_without_a_memory_steps_as_it_is_called(trained, algorithm):
    policy = epi.load_policy(trained("oscillator", algorithm)["run_dir"])
    seen, dt = torch.randn(3, *policy.normaliser.mean.shape), torch.full((3,), 0.05)
    action, memory = policy.step(seen, dt)
    assert torch.equal(action, policy(seen, dt))
    assert torch.equal(action, policy.step(seen, dt, memory)[0])


def test_a_stored_policy_takes_arrays_and_its_own_memory():
    policy = epi.load_policy(tiny_fit("plants/reactor", "algorithm.memory=true")["run_dir"])
    seen, dt = np.array([[[0.8, 325.0]]]), np.array([2.0])
    first, memory = policy.step(seen, dt)
    assert not torch.equal(policy.step(seen + 0.1, dt, memory)[0], policy.step(seen + 0.1, dt)[0])
    assert torch.equal(policy.step(seen, dt, None)[0], first)
