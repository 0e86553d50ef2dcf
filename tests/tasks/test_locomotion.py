from pathlib import Path

import gymnasium
import mujoco
import numpy as np
import pytest
import torch
from support import advance, learner, random_actions, system_of

import epi_lightning
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.kernel._simulate import evaluation_episodes

ANT, CHEETAH = "mujoco_ant", "mujoco_half_cheetah"
# Indices into Gymnasium's actuator order.
PARTITIONS = [
    (CHEETAH, "2x3", "012 345"),
    (CHEETAH, "3x2", "21 05 43"),
    (CHEETAH, "6x1", "0 1 2 3 4 5"),
    (ANT, "2x4", "2345 6701"),
    (ANT, "2x4d", "2367 4501"),
    (ANT, "4x2", "23 45 67 01"),
    (ANT, "8x1", "2 3 4 5 6 7 0 1"),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*settotalmass")


def plain_model(task):
    assets = Path(gymnasium.__file__).parent / "envs" / "mujoco" / "assets"
    model = mujoco.MjModel.from_xml_path(str(assets / f"{task.removeprefix('mujoco_')}.xml"))
    if task == ANT:
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    return model


@pytest.mark.parametrize(("task", "partition", "indices"), PARTITIONS)
def test_each_agent_drives_its_own_joints_as_in_plain_mujoco(task, partition, indices):
    system, rng = system_of(task, f"task.partition={partition}"), np.random.default_rng(0)
    physics, model = system.start(3, rng), plain_model(task)
    plain = [mujoco.MjData(model) for _ in physics]
    for data, row in zip(plain, physics, strict=True):
        data.qpos, data.qvel = row[system.mujoco.qpos], row[system.mujoco.qvel]
    schedule = [[0.01] * 2, [0.01] * 7, [0.01, 0.01, 0.01, 0.004]]
    for _ in range(6):
        action = random_actions(system, 3, rng)
        outcome = advance(system, physics, action, [sum(steps) for steps in schedule])
        physics = outcome.physics
        for e, data in enumerate(plain):
            data.ctrl[[int(digit) for digit in indices.replace(" ", "")]] = action[e].ravel()
            before = data.qpos[0]
            for model.opt.timestep in schedule[e]:
                mujoco.mj_step(model, data)
            np.testing.assert_allclose(physics[e, system.mujoco.qpos], data.qpos, atol=1e-8)
            assert physics[e, 0] == pytest.approx(data.time)
            assert outcome.cost_rate[e] == pytest.approx(
                (before - data.qpos[0]) / sum(schedule[e]), abs=1e-6
            )


def test_the_ants_corridor_and_observation():
    system, s = system_of(ANT), np.tan(np.pi / 6)
    physics = system.start(5, np.random.default_rng(0))
    x, shift = np.array([-3.0, 10, 45, 90, 130]), physics[:, -1]
    physics[:, 1], physics[:, 2] = x, 1.0
    offset = 1.0 - shift - s * np.array([-3, 10, -5, 10, 20])
    wanted = np.column_stack([physics[:, 3:16], physics[:, 16:30], x / 5, offset])
    np.testing.assert_allclose(system.observe(torch.tensor(system.state(physics)))[:, 1], wanted)
    np.testing.assert_allclose(system.measure_constraint(physics)[:, 0], np.abs(offset) - 3.2)


def test_the_ant_falls_when_too_high_or_upside_down():
    system = system_of(ANT, "task.position_jitter=0")
    physics = system.start(3, np.random.default_rng(0))
    physics[1, 3], physics[2, 4:8] = 1.2, [0, 1, 0, 0]
    assert advance(system, physics, np.zeros((3, 2, 4)), 0.02).terminated.tolist() == [
        False,
        True,
        True,
    ]


def test_the_cheetahs_wall_follows_its_speed():
    system = system_of(CHEETAH)
    physics = system.start(20, np.random.default_rng(0))
    gap, phase = 10 * system.state(physics)[:, -1], physics[:, -1]
    assert 11 < gap.min() < 11.5 < 12.5 < gap.max() < 13
    outcome = advance(system, physics, np.zeros((20, 2, 3)), 1.5)
    times = np.linspace(0, 1.5, 3001)[:, None]
    moved = np.trapezoid(1 + 0.5 * np.sin(2 * times / 3 + phase), times, axis=0)
    later_gap = gap + moved + 1.5 * outcome.cost_rate
    wanted = np.column_stack([1 + 0.5 * np.sin(1 + phase), np.cos(1 + phase) / 3, later_gap / 10])
    np.testing.assert_allclose(system.state(outcome.physics)[:, -3:], wanted, atol=1e-6)
    np.testing.assert_allclose(outcome.constraint_at_end[:, 0], 9 - later_gap, atol=1e-6)
    assert system.observe(torch.full((20,), 9.0))[0, -1] == 5


def test_local_observations_drop_the_other_agents_joints():
    seen = system_of(CHEETAH, "task.observation=local").observe(torch.arange(20.0) / 10) * 10
    assert seen[0].round().tolist() == [0, 1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 17, 18, 19]
    assert seen[1].round().tolist() == [0, 1, 5, 6, 7, 8, 9, 10, 14, 15, 16, 17, 18, 19]


def test_a_diverged_simulation_ends_its_episode_without_a_trace(tmp_path, capfd):
    env = epi_lightning.make_env(ANT, episodes=3)
    step = env.reset()
    env.episodes.physics[1, env.episodes.system.mujoco.qvel] = 1e11
    after = env.rand_step(step)["next"]
    for flag in ("unstable", "truncated", "done"):
        assert after[flag].flatten().tolist() == [False, True, False]
    assert not after["terminated"].any()
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_a_diverged_step_is_counted_and_is_no_training_transition():
    system = system_of(ANT, "task.velocity_jitter=1e12")
    record = evaluation_episodes(system, lambda seen, dt: 0 * seen[..., :4], 3, 0)
    assert summarise(system, record)["unstable_episodes"] == 3

    algorithm, batches = learner(ANT)
    batch = next(batches)
    batch["next", "unstable"][2, 5] = batch["next", "done"][2, 5] = True
    batch["next", "state"][2, 5] = 1e6
    assert algorithm.read(batch).last[4, 2]
    assert "fault" not in algorithm.training_step(batch)
    assert len(algorithm.replay.dump()) == batch.numel() - 1
    assert algorithm.replay.dump().abs().max() < 1e4
