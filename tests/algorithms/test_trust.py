"""Where f is learned, each batch decides between the path's slopes and the critics."""

import math

import pytest
import torch
from support import learner

from epi_lightning.algorithms.core._rollout import Rollout

PENDULUM = "stock/pendulum", "task.clock.duration=1", "algorithm.minibatch=64", "episodes=8"


def foreseeable(algorithm, batch):
    """A rollout that went just as the models say, and the critics' values of it."""
    rollout, models = Rollout.of(batch, 1), algorithm.models
    state, action, dt = (it.flatten(0, 1) for it in (rollout.state, rollout.action, rollout.dt))
    with torch.no_grad():
        reached = state + dt[:, None] * models.dynamics(state, action, dt)
        rollout.cost_rate = models.cost_rate((state + reached) / 2, action, dt).view_as(rollout.dt)
    rollout.next_state = reached.view_as(rollout.state)
    return rollout, algorithm.evaluation.values(rollout, 0.5)


@pytest.mark.parametrize("event", ["bonus", "end"])
def test_the_surprise_is_the_size_of_what_no_model_foresees(event):
    algorithm, batches = learner(*PENDULUM)
    algorithm.training_step(next(batches))
    rollout, values = foreseeable(algorithm, next(batches))
    evaluation, deviation = algorithm.evaluation, float(algorithm.critics.values.std[0])
    assert evaluation.surprise(rollout, values) < 1e-5
    evaluation.return_head(rollout, values)
    assert evaluation.usual_trace == 0.97

    if event == "bonus":
        jump = deviation
        rollout.cost_rate[5, 0] -= jump / rollout.dt[5, 0]
    else:
        jump = float(values.later[5, 0, 0])  # nothing follows an end
        rollout.terminated[5, 0] = rollout.last[5, 0] = rollout.succeeded[5, 0] = True
        values = evaluation.values(rollout, 0.5)
    expected = abs(jump) / deviation / math.sqrt(19 * 8)  # the clock's end does not count
    assert evaluation.surprise(rollout, values) == pytest.approx(expected, rel=1e-3)
    evaluation.return_head(rollout, values)
    assert evaluation.usual_trace == pytest.approx(max(0, 1 - 50 * expected), abs=0.01)


@pytest.mark.parametrize(
    ("surprise", "settings", "passes"),
    [(0.0, [], 1), (1.0, [], 4), (1.0, ["algorithm.return_trace=0"], 1)],
)
def test_a_critic_is_fitted_for_longer_if_the_actors_must_read_it(
    monkeypatch, surprise, settings, passes
):
    algorithm, batches = learner(*PENDULUM, *settings)
    monkeypatch.setattr(algorithm.evaluation, "surprise", lambda *_: surprise)
    algorithm.training_step(next(batches))
    steps = []
    algorithm.descent.optimisers["critic"].register_step_post_hook(lambda *_: steps.append(1))
    algorithm.training_step(next(batches))
    assert len(steps) == passes * algorithm.config.critic_steps


def test_noise_shrinks_while_episodes_end_early_and_then_comes_back():
    algorithm, batches = learner(*PENDULUM)
    rollout, scheduled = Rollout.of(next(batches), 1), algorithm.noise
    for ends, share in ((True, 0.2), (False, 1.0)):
        rollout.terminated[9] = ends
        for _ in range(20):
            algorithm.exploration.follow_ends(rollout)
        assert algorithm.noise == pytest.approx(share * scheduled)


@pytest.mark.parametrize(
    ("settings", "half_lives"), [([], (60, 200)), (["algorithm.discount=0.5"], (20, 20))]
)
def test_the_horizon_grows_with_the_trust_unless_a_discount_is_given(settings, half_lives):
    algorithm, _ = learner("stock/pendulum", *settings)
    for trust, decisions in enumerate(half_lives):
        for _ in range(300):
            algorithm.horizon.take_trust(trust)
        algorithm.begin_iteration(0.5, 0)
        kept = algorithm.horizon.decay(torch.tensor(0.05 * decisions))
        assert kept == pytest.approx(0.5, abs=1e-4)
