"""What helps a robot with contacts: the fence, the cost of effort, and the actions' decay."""

import pytest
import torch
from support import learner

from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.value_gradient._fence import Fence


def fence_after_random_walks(fails):
    """Three components walk at random, and start again where `fails` says so."""
    fence, state, steps = Fence(3), torch.zeros(64, 3), []
    for _ in range(200):
        reached = 0.97 * state + 0.1 * torch.randn(64, 3)
        steps.append((state, reached, fails(reached)))
        state = reached * ~steps[-1][2][:, None]
    for columns in zip(
        *(torch.stack(it).split(20) for it in zip(*steps, strict=True)), strict=True
    ):
        rollout = Rollout(**dict.fromkeys(Rollout.__dataclass_fields__))
        rollout.state, rollout.next_state, rollout.terminated = columns
        rollout.succeeded = torch.zeros_like(rollout.terminated)
        rollout.valid = ~rollout.succeeded
        fence.measure(rollout)
    return fence


def test_a_fence_finds_the_ranges_that_end_episodes_and_no_others():
    fence = fence_after_random_walks(lambda x: (x[:, 0] > 0.7) | (x[:, 2] < -0.8))
    assert fence.edges.nonzero()[:, 0].tolist() == [0, 5]
    assert fence.extremes[[0, 5]].tolist() == pytest.approx([0.7, 0.8], abs=0.01)

    state = torch.tensor([[0.0, 9, 0], [0.7, 0, 0], [0.5, 1, -0.6]], requires_grad=True)
    height, slope = fence(state, torch.zeros(3))
    assert height[:2].tolist() == pytest.approx([0, 4], abs=0.1)
    torch.testing.assert_close(slope, torch.autograd.grad(height.sum(), state)[0])


def test_failures_that_no_range_explains_get_no_fence():
    fence = fence_after_random_walks(lambda x: torch.rand(len(x)) < 0.02)
    height, slope = fence(torch.randn(5, 3), torch.zeros(3))
    assert fence.count > 100 and not height.any() and not slope.any()


def test_the_guidances_gradients_are_those_of_its_rate():
    settings = "algorithm.effort_weight=2", "algorithm.fence_weight=3"
    algorithm, batches = learner("oscillator", *settings)
    rollout, fence = algorithm.read(next(batches)), algorithm.fence
    fence.failures[:, 1], fence.count = 99.0, torch.tensor(50)
    inputs = [rollout.action.requires_grad_(), rollout.next_state.requires_grad_()]
    guide = algorithm.guidance(rollout)
    assert guide.by_action.any() and guide.by_next_state.any()
    torch.testing.assert_close(torch.autograd.grad(guide.rate.sum(), inputs), guide[1:])


def test_actions_that_nothing_pushes_decay_to_the_middle_of_their_range():
    def last_mean(decay):
        algorithm, batches = learner(
            "oscillator", "iterations=40", f"algorithm.action_decay={decay}"
        )
        algorithm.policy.network.layers[-1].bias.data += 0.9
        for batch in batches:
            rollout = algorithm.read(batch)
            algorithm.descent.together(actor=algorithm.actor_lesson(rollout, 0 * rollout.action))
        return rollout.mean.mean()

    assert last_mean(0) == pytest.approx(0.9, abs=0.05) and last_mean(2) < 0.5
