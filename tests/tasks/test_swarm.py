"""The swarm against brute force, written from the task's definition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from support import advance, random_actions, system_of

from epi_lightning._errors import ConfigError
from epi_lightning.systems.core._episodes import record_episodes

CROWD = "task.agents=20", "task.obstacles=3", "task.density=6"


def unpacked(swarm, row):
    """Positions, velocities, goals and obstacles."""
    n = swarm.agents
    return *(part.T for part in row[: 6 * n].reshape(3, 2, n)), row[6 * n : -1].reshape(3, -1).T


def scattered(swarm, rng, episodes=3):
    """Moving, and so close that slots overflow and discs overlap."""
    physics, n = swarm.start(episodes, rng), swarm.agents
    physics[:, : 2 * n] *= rng.uniform(0.4, 1.5, (episodes, 1))
    physics[:, 2 * n : 4 * n] = rng.uniform(-0.7, 0.7, (episodes, 2 * n)).clip(-0.5, 0.5)
    return physics


def test_every_episode_has_a_new_layout_with_room_to_start_and_to_arrive():
    swarm = system_of("swarm", "task.agents=64", "task.obstacles=8")
    physics = swarm.start(20, np.random.default_rng(0))
    assert len(np.unique(physics[:, [0, 4 * 64, -2]])) == 60
    for row in physics:
        starts, velocity, goals, obstacles = unpacked(swarm, row)
        assert not velocity.any() and 0.05 <= obstacles[:, 2].min() < obstacles[:, 2].max() <= 0.25
        for points in (starts, goals):
            assert pdist(points).min() > 0.2 and 0 <= points.min() < 3.5 < points.max() <= 4
            assert (cdist(points, obstacles[:, :2]) - obstacles[:, 2]).min() >= 0.2
    assert abs(np.corrcoef(physics[:, :128].ravel(), physics[:, 256:384].ravel())[0, 1]) < 0.1


def test_observations_are_the_nearest_surfaces_in_order():
    swarm = system_of("swarm", *CROWD)
    physics, filled = scattered(swarm, np.random.default_rng(1), 6), set()
    for row, observations in zip(physics, swarm.sense(physics)[1].numpy(), strict=True):
        p, v, goals, obstacles = unpacked(swarm, row)
        for i, seen in enumerate(observations):
            slots = [[0.05, *(p[j] - p[i]), *(v[j] - v[i])] for j in range(20) if j != i]
            slots += [[r, x - p[i, 0], y - p[i, 1], *-v[i]] for x, y, r in obstacles]
            gaps = [np.hypot(*slot[1:3]) - slot[0] for slot in slots]
            near = [slots[j] for j in np.argsort(gaps) if gaps[j] <= 0.45]
            aim = (goals[i] - p[i]) * min(1, 0.5 / np.hypot(*(goals[i] - p[i])))
            wanted = np.concatenate([v[i], aim, *near, np.zeros(30)])[:34]
            np.testing.assert_allclose(seen, wanted, atol=1e-6)
            filled.add(len(near))
    assert min(filled) < 2 and max(filled) > 6


@pytest.mark.parametrize("dt", [0.01, 0.05, 0.9])
def test_an_interval_matches_many_tiny_steps(dt):
    swarm, rng, steps = system_of("swarm", *CROWD), np.random.default_rng(2), 3000
    physics, action = scattered(swarm, rng), random_actions(swarm, 3, rng)
    action[0, :4] = 0
    outcome = advance(swarm, physics, action, dt)
    for episode, row in enumerate(physics):
        p, v, goals, obstacles = unpacked(swarm, row)
        speeds = (v + 10 * action[episode] * np.linspace(0, dt, steps + 1)[:, None, None]).clip(
            -0.5, 0.5
        )
        path = p + (speeds.cumsum(0) - (speeds + speeds[0]) / 2) * dt / steps
        depths = 0.1 - np.linalg.norm(path[:, :, None] - path[:, None], axis=-1) - 9 * np.eye(20)
        to_centres = np.linalg.norm(path[:, :, None] - obstacles[:, :2], axis=-1)
        c = np.maximum(depths.max(-1), (0.05 + obstacles[:, 2] - to_centres).max(-1)).clip(-0.4)
        ended = unpacked(swarm, outcome.physics[episode])
        np.testing.assert_allclose(ended[:2], [path[-1], speeds[-1]], atol=1e-6)
        np.testing.assert_allclose(outcome.constraint_at_end[episode], c[-1], atol=1e-6)
        # Where centres nearly meet, the distance has a corner. Its depth there decides nothing.
        np.testing.assert_allclose(
            outcome.constraint[episode].clip(max=0.05), c.max(0).clip(max=0.05), atol=1e-4
        )
        distance = np.linalg.norm(path - goals, axis=-1).mean()
        assert outcome.cost_rate[episode] == pytest.approx(distance, rel=1e-4)


def test_a_controller_that_ignores_the_others_arrives_and_collides():
    swarm = system_of("swarm", "task.agents=16")
    record = record_episodes(
        swarm, lambda seen, dt: 3 * seen[..., 2:4] - seen[..., :2], 3, np.random.default_rng(3)
    )
    assert ((record.dt.sum(0) >= 8) & (record.dt.sum(0) < 8.05)).all()
    assert record.dt[record.alive].min() >= 0.01 and record.dt.max() <= 0.05
    metrics = swarm.metrics(record)
    assert metrics["reached"] == 1 and 0 < metrics["safe_agents"] < 0.7
    assert metrics["safe_agents"] == pytest.approx((record.constraint.max(0) <= 0).mean())
    still = record_episodes(swarm, lambda seen, dt: 0 * seen[..., :2], 1, np.random.default_rng(3))
    assert swarm.metrics(still)["safe_agents"] == 1 and swarm.metrics(still)["reached"] < 0.1


@pytest.mark.parametrize(
    "clock",
    ["task.clock.dt=0.07", "task.clock.intervals=[0.02, 0.05]", "task.clock.kind=irregular"],
)
def test_an_evaluation_lasts_as_long_on_any_clock(clock):
    swarm = system_of("swarm", "task.agents=1", clock)
    record = record_episodes(swarm, lambda seen, dt: seen[..., :2], 4, np.random.default_rng(0))
    assert (record.dt.sum(0) > 2 - 1e-9).all() and (record.dt.sum(0) < 2 + record.dt.max()).all()


def test_training_is_shorter_and_denser_and_has_obstacles():
    training = system_of("swarm").for_training()
    assert (training.config.obstacles, training.config.density, training.batch_steps) == (4, 6, 40)


def test_a_density_without_room_is_refused():
    with pytest.raises(ConfigError, match=r"no room.*task.density"):
        system_of("swarm", "task.density=100").start(2, np.random.default_rng(0))
