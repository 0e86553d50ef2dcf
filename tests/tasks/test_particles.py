import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import PARTICLES, advance, random_actions, system_of

from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.kernel._simulate import evaluation_episodes


def crowded(system, count, rng):
    physics = system.start(count, rng)
    physics[:, : 4 * system.agents] = rng.uniform(-0.7, 0.7, (count, 4 * system.agents))
    return physics


def slow_overlaps(system, positions):
    radius = system.config.radius
    return [
        max(
            [2 * radius - np.hypot(*(p - q)) for j, q in enumerate(positions) if j != i]
            + [radius + r - np.hypot(p[0] - x, p[1] - y) for x, y, r in system.obstacles]
        )
        for i, p in enumerate(positions)
    ]


@pytest.mark.parametrize("name", PARTICLES[:5])
def test_a_step_matches_scipy(name):
    system, rng = system_of(name), np.random.default_rng(0)
    physics, action, dt = (
        crowded(system, 4, rng),
        random_actions(system, 4, rng),
        [0.01, 0.1, 0.4, 0.9],
    )
    outcome, n = advance(system, physics, action, dt), system.agents
    for e in range(4):

        def rate(_, y, e=e):
            gaps = np.linalg.norm(y[: 2 * n].reshape(n, 1, 2) - system.goals, axis=-1)
            cost = gaps.min(0).sum() if name == "mpe_spread" else gaps.trace()
            return [*y[2 * n : -1], *(2 * action[e].ravel() - 2.5 * y[2 * n : -1]), cost]

        times = np.linspace(0, dt[e], 1500)
        path = solve_ivp(
            rate, (0, dt[e]), [*physics[e], 0], t_eval=times, rtol=1e-10, atol=1e-12
        ).y.T
        overlaps = np.array([slow_overlaps(system, y[: 2 * n].reshape(n, 2)) for y in path])
        np.testing.assert_allclose(outcome.physics[e], path[-1, :-1], atol=1e-8)
        assert outcome.cost_rate[e] == pytest.approx(path[-1, -1] / dt[e], abs=2e-4)
        np.testing.assert_allclose(outcome.constraint[e], overlaps.max(0), atol=1e-5)
        np.testing.assert_allclose(outcome.constraint_at_end[e], overlaps[-1], atol=1e-8)
    np.testing.assert_allclose(
        system.measure_constraint(outcome.physics), outcome.constraint_at_end
    )


def test_a_long_step_cannot_tunnel_through_an_obstacle():
    system = system_of("mpe_target")
    physics = np.array([[0.5, 0.2, -1.0, -1.0, 0.0, 0.8, 0.0, 0.0]])
    outcome = advance(system, physics, np.array([[[0.0, 1.0], [0.0, 0.0]]]), 0.77)
    assert system.measure_constraint(physics).max() < 0 and outcome.constraint_at_end.max() < 0
    assert outcome.constraint[0, 0] == pytest.approx(0.07, abs=1e-6)
    assert outcome.constraint[0, 1] < 0


def test_euler_is_the_papers_update():
    system, rng = system_of("mpe_target", "task.integrator=euler"), np.random.default_rng(0)
    physics, action = crowded(system, 3, rng), random_actions(system, 3, rng)
    p, v = physics[:, :4], physics[:, 4:]
    wanted = np.hstack([p + 0.2 * v, v + 0.2 * (2 * action.reshape(3, 4) - 2.5 * v)])
    np.testing.assert_allclose(advance(system, physics, action, 0.2).physics, wanted)


@pytest.mark.parametrize("name", ["mpe_formation", "mpe_spread", "mpe_predator_prey"])
def test_the_observation_order(name):
    system = system_of(name)
    state = np.random.default_rng(0).normal(size=16 if system.has_prey else 12)
    p, v = state[:6].reshape(3, 2), state[6:12].reshape(3, 2)
    aims = {
        "mpe_formation": [[0, -0.39] - p[1], [0, 0] - p[1], [-0.6, 0] - p[1]],
        "mpe_spread": [[0.73, 0.35] - p[1], [0.6, 0.09] - p[1], [-0.43, -0.35] - p[1]],
        "mpe_predator_prey": [state[-4:-2] - p[1], state[-2:]],
    }[name]
    wanted = np.concatenate([v[1], p[1], *aims, p[0] - p[1], p[2] - p[1], v[0], v[2]])
    np.testing.assert_allclose(system.observe(torch.tensor(state))[1], wanted)


def test_the_prey_is_a_reflected_ornstein_uhlenbeck_process():
    system, rng = system_of("mpe_predator_prey"), np.random.default_rng(0)
    physics, still = system.start(3000, rng), np.zeros((3000, 3, 2))
    for _ in range(25):
        physics = system.advance(physics, still, np.full(3000, 0.2), rng).physics
    assert 0.98 < np.abs(physics[:, -4:-2]).max() <= 1
    assert physics[:, -2:].std() == pytest.approx(0.3, abs=0.01)
    physics[:, -4:-2] = 0
    later = system.advance(physics, still, np.full(3000, 0.5), rng).physics
    assert np.corrcoef(physics[:, -1], later[:, -1])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.04)


def test_touching_the_prey_is_a_capture_and_no_violation():
    system = system_of("mpe_predator_prey", "task.goals=[[0.0, 0.6]]", "task.start_jitter=0")
    metrics = summarise(system, evaluation_episodes(system, lambda o, dt: 0 * o[..., :2], 5, 0))
    assert (metrics["capture_rate"], metrics["violation_rate"]) == (1, 0)


def test_metrics_of_agents_that_stand_in_an_obstacle():
    layout = ["task.starts=[[0.0, 0.0], [3.0, 0.0]]", "task.goals=[[0.0, 1.0], [3.0, 2.0]]"]
    system = system_of(
        "mpe_target", *layout, "task.obstacles=[[0.0, 0.0, 0.08]]", "task.start_jitter=0"
    )
    metrics = summarise(system, evaluation_episodes(system, lambda o, dt: 0 * o[..., :2], 4, 0))
    assert metrics["cost"] == pytest.approx(15)
    assert metrics["mean_distance"] == pytest.approx(1.5)
    assert metrics["score"] == pytest.approx(-50 * (3 + 10))
    assert metrics["proximity_cost"] == pytest.approx(50 * (20 * 0.1 - 0.5 * 2.9) / 2)
    assert metrics["violation_rate"] == metrics["violation_rate_at_decisions"] == 1


@pytest.mark.parametrize(("agents", "obstacles"), [(1, 0), (3, 2), (30, 10)])
def test_random_layouts_start_safe_and_repeat(agents, obstacles):
    layout = f"task.random_layout={{agents: {agents}, obstacles: {obstacles}}}"
    system, rng = system_of("mpe_formation", layout), np.random.default_rng(0)
    assert (system.agents, len(system.obstacles)) == (agents, obstacles)
    assert (
        advance(system, system.start(50, rng), np.zeros((50, agents, 2)), 0.1).constraint.max() < 0
    )
    assert system.config == system_of("mpe_formation", layout).config
    assert (
        system.config.starts
        != system_of("mpe_formation", layout, "task.random_layout.seed=1").config.starts
    )
