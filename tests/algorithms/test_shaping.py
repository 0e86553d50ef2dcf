"""What helps a robot with contacts: the fence, the hazard, effort, and the actions' decay."""

import dataclasses
import math

import pytest
import torch
from support import differences, distance, learned_state, learner, tiny_fit

import epi_lightning
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.core._stored import StoredRun
from epi_lightning.algorithms.value_gradient._shaping import Fence


def shaping_cost(algorithm, rollout):
    algorithm.shape_cost(rollout)
    return rollout.shaping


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
    way = fence.way_to_edge(state, torch.zeros(3))
    assert way.tolist() == pytest.approx([0, 1, 0.6 / 0.8], abs=0.02)


def test_failures_that_no_range_explains_get_no_fence():
    fence = fence_after_random_walks(lambda x: torch.rand(len(x)) < 0.02)
    height, slope = fence(torch.randn(5, 3), torch.zeros(3))
    assert fence.count > 100 and not height.any() and not slope.any()


def test_the_hazard_sees_a_near_miss_coming_and_no_further_than_its_episode():
    algorithm, batches = learner("oscillator", "algorithm.hazard_weight=1", "task.clock.dt=0.25")
    rollout = Rollout.of(next(batches), 1)
    way = torch.zeros_like(rollout.dt)
    way[3, 0], rollout.terminated[3, 1], rollout.last[1, 1] = 0.8, True, True
    targets, usual = algorithm.shaping.hazard.targets(rollout, way), math.exp(-5)
    fading = torch.arange(3, -1, -1).div(-10).exp()
    torch.testing.assert_close(targets[:4, 0], usual + (math.exp(-1) - usual) * fading)
    torch.testing.assert_close(targets[2:4, 1], usual + (1 - usual) * fading[2:])
    assert targets[4:].max() == targets[:2, 1].max() == pytest.approx(usual)


def test_the_hazard_learns_a_chance_of_failing_from_single_outcomes():
    algorithm, _ = learner("oscillator", "algorithm.hazard_weight=1")
    algorithm.begin_iteration(0.5, 0)
    state, replay = torch.randn(20_000, 4), Replay(1)
    chance = (2 * state[:, 1] - 3).sigmoid()
    replay.extend(len(state), state, chance.bernoulli())
    for _ in range(30):
        algorithm.descent.together(
            hazard=algorithm.shaping.hazard.losses(replay, 512, algorithm.generator)
        )
    height, _ = algorithm.shaping.hazard(state)
    assert (1 - (-height).exp() - chance).abs().mean() < 0.025


def test_a_run_with_a_hazard_resumes_bit_for_bit():
    settings = "algorithm.hazard_weight=1", "iterations=4"
    whole = tiny_fit("oscillator", *settings)["checkpoint"]
    part = tiny_fit("oscillator", *settings, "trainer.max_steps=2")["checkpoint"]
    resumed = epi_lightning.fit(None, ["trainer.max_steps=4"], ckpt_path=part)["checkpoint"]
    first, second = (
        {key: value for key, value in learned_state(it).items() if not key.startswith("/run")}
        for it in (whole, resumed)
    )
    assert first["/state_dict/shaping.hazard.network.layers.2.weight"].any()
    assert differences(first, second) == []


def test_weights_and_their_average_under_former_names_are_kept():
    path = tiny_fit("oscillator", "algorithm.hazard_weight=1", "iterations=4")["checkpoint"]
    stored = torch.load(path, weights_only=True)
    weights = stored["state_dict"]
    names = {
        "constraints.log_back_off": "caution.log_margin",
        "constraints.log_multiplier": "caution.log_price",
        "constraints.unit.": "caution.unit.",
    }
    for owner in ("", "guidance."):
        old = weights
        for new, former in (names | {"shaping.": owner}).items():
            old = {key.replace(new, former): it for key, it in old.items()}
        assert {f"{owner}fence.extremes", "caution.unit.size"} <= old.keys()
        torch.save(stored | {"version": 3, "state_dict": old, "current_model_state": old}, path)
        loaded = epi_lightning.EPI.load_from_checkpoint(path).state_dict()
        assert not differences(loaded, weights)
        assert not differences(StoredRun.open(path).contents["current_model_state"], weights)


def test_the_shaping_costs_gradients_are_those_of_its_rate():
    settings = "algorithm.effort_weight=2", "algorithm.fence_weight=3"
    algorithm, batches = learner("oscillator", *settings)
    rollout, fence = algorithm.read(next(batches)), algorithm.shaping.fence
    fence.failures[:, 1], fence.count = 99.0, torch.tensor(50)
    inputs = [rollout.action.requires_grad_(), rollout.next_state.requires_grad_()]
    cost = shaping_cost(algorithm, rollout)
    assert cost.by_action.any() and cost.by_next_state.any()
    torch.testing.assert_close(torch.autograd.grad(cost.rate.sum(), inputs), cost[1:])


def test_the_hazards_slope_is_that_of_finite_differences():
    algorithm, batches = learner("oscillator", "algorithm.hazard_weight=3")
    rollout = algorithm.read(next(batches))
    torch.nn.init.normal_(algorithm.shaping.hazard.network.layers[-1].weight, std=0.3)
    algorithm.begin_iteration(1.0, 0)
    cost, nudge = shaping_cost(algorithm, rollout), 1e-3 * torch.randn(4)
    moved = dataclasses.replace(rollout, next_state=rollout.next_state + nudge)
    change = shaping_cost(algorithm, moved).rate - cost.rate
    assert change.any() and distance(change, cost.by_next_state @ nudge) < 0.02


def test_actions_that_nothing_pushes_decay_to_the_middle_of_their_range():
    def last_mean(decay):
        algorithm, batches = learner(
            "oscillator", "iterations=40", f"algorithm.action_decay={decay}"
        )
        algorithm.policy.network.layers[-1].bias.data += 0.9
        for batch in batches:
            rollout = algorithm.read(batch)
            algorithm.descent.together(actor=algorithm.actor_losses(rollout, 0 * rollout.action))
        return rollout.mean.mean()

    assert last_mean(0) == pytest.approx(0.9, abs=0.05) and last_mean(2) < 0.5
