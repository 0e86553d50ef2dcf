from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from support import advance, learner, manual_code, system_of

import epi_lightning
from epi_lightning.systems.core._episodes import record_episodes

# One mode changes its sign at every step, as no ODE of this size does, and one is unstable.
A, B = np.array([[1.05, 0.5], [0.0, -0.8]]), np.array([[0.2], [1.0]])
Q, R = np.diag([1.0, 2.0]), np.array([[0.5]])


class Linear(epi_lightning.DiscreteSystem):
    dt = 0.5
    action_sizes, control_bounds, start_bounds = (1,), (-3, 3), [(-1, 1), (-1, 1)]

    def step(self, x, u):
        return x @ x.new_tensor(A).T + u @ x.new_tensor(B).T

    def l(self, x, u):
        return x[:, 0] ** 2 + 2 * x[:, 1] ** 2 + 0.5 * u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 50


class Hopping(Linear):
    """It leaps over the band that is unsafe."""

    start_bounds = [(-1.0, -0.9), (1, 2)]

    def step(self, t, x, u):
        return [-x[:, 0], (x[:, 1] * u[:, 0]).sin() + t]

    def c(self, x):
        return 0.5 - x[:, 0].abs()


class Misshapen(Linear):
    def step(self, x, u):
        return u


def task(model, **clock):
    return {"task": {"name": f"{__file__}:{model.__name__}", "clock": clock}}


def test_an_episode_is_the_iterated_step_and_c_is_read_only_at_the_steps():
    system = system_of(task(Hopping, duration=2))
    half = torch.full((3, 1, 1), 0.5)
    record = record_episodes(system, lambda *_: half, 3, np.random.default_rng(0))
    (a, b), cost = record.physics[0, :, :2].T, 0
    for step in range(4):
        cost += 0.5 * (a**2 + 2 * b**2 + 0.5 * 1.5**2)
        a, b = -a, np.sin(1.5 * b) + 0.5 * step
    np.testing.assert_allclose(record.physics[-1], np.c_[a, b, [2] * 3])
    np.testing.assert_allclose(record.cost, cost)
    assert not record.violated.any()
    held = advance(system, record.physics[0], half.numpy(), 2.0)
    np.testing.assert_allclose(np.c_[held.physics, 2 * held.cost_rate], np.c_[a, b, [2] * 3, cost])


def test_the_learner_has_the_steps_own_slopes():
    algorithm, batches = learner(task(Hopping, duration=2))
    rollout = algorithm.read(next(batches))
    motion = rollout.state, rollout.next_state, rollout.applied, rollout.dt
    pull_back = algorithm.models.dynamics.linearise(*motion, torch.tensor([2.0, 3.0, 5.0]))
    found = 0.5 * pull_back(2, torch.eye(3).expand(4, 3, 3))  # of x' - x, in (x, t, action)
    b, u = rollout.state[2, :, 1], 3 * rollout.applied[2, :, 0]
    wanted = torch.zeros(4, 3, 4)
    wanted[:, 0, 0], wanted[:, 1, 2] = -2, 1
    wanted[:, 1, 1], wanted[:, 1, 3] = u * (b * u).cos() - 1, 3 * b * (b * u).cos()
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (task(Linear, dt=1), r"interval of 1 s, and Linear.step takes 0\.5 s"),
        (task(Linear, kind="uniform"), "Set only task.clock.duration"),
        (task(Linear, duration=1.2), r"interval of 0\.2 s"),
        (task(Misshapen), "Misshapen.step returned shape"),
    ],
)
def test_a_mistake_is_named(config, words):
    with pytest.raises(epi_lightning.EpiError, match=words):
        system_of(config)


def test_the_manuals_model_passes_the_check():
    Path("stock.py").write_text(manual_code("discrete.md")[0])
    assert {it["level"] for it in epi_lightning.check({"task": "stock.py:Stock"})} == {"ok"}


@pytest.mark.slow
def test_the_manuals_model_trains_by_default_though_its_loop_rings_easily():
    Path("stock.py").write_text(manual_code("discrete.md")[0])
    summary = epi_lightning.fit({"task": "stock.py:Stock", "risk": 1e-3})
    # The limit alone makes it hold a stock of 2 for 60 steps.
    assert summary["certificate"]["certified"] and 120 < summary["metrics"]["cost"] < 230


@pytest.mark.slow
def test_training_finds_the_gain_of_the_discrete_riccati_equation():
    run = ["run_dir=run", "iterations=80", "evaluation.final_episodes=8", "algorithm.discount=0.9"]
    epi_lightning.fit(task(Linear, duration=6), [*run, "risk=0.1"])
    kept = 0.9**0.5  # in a step
    value = solve_discrete_are(kept**0.5 * A, kept**0.5 * B, Q, R)
    gain = kept * np.linalg.solve(R + kept * B.T @ value @ B, B.T @ value @ A)
    x = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    policy = epi_lightning.load_policy("run", physical=True)
    u = policy(torch.from_numpy(x)[:, None], torch.full((200,), 0.5))[:, 0].numpy()
    assert np.linalg.norm(u + x @ gain.T) < 0.03 * np.linalg.norm(x @ gain.T)
    assert epi_lightning.verify("run", risk=0.05, search=0, jobs=1)["certified"]
