import numpy as np
import pytest
import torch
from pettingzoo.test import parallel_api_test, parallel_seed_test
from scipy.stats import binomtest
from support import ALL_TASKS, advance, learner, random_actions, system_of
from torchrl.envs.utils import check_env_specs

import epi_lightning
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._episodes import Episodes
from epi_lightning.systems.core._metrics import rate_interval
from epi_lightning.tasks._settings import load_config

TASKS = [*ALL_TASKS, ["examples/pendulums"], ["examples/arm"]]
every_task = pytest.mark.parametrize("task", TASKS, ids=" ".join)


@every_task
def test_the_torchrl_specs_hold(task):
    env = epi_lightning.make_env(task[0], task[1:], episodes=3)
    check_env_specs(env)
    assert len(env.rollout(20, break_when_any_done=False)["dt"].sum(1).unique()) > 1


@every_task
def test_the_pettingzoo_api_holds(task):
    parallel_api_test(epi_lightning.parallel_env(task[0], task[1:]), num_cycles=110)
    parallel_seed_test(lambda: epi_lightning.parallel_env(task[0], task[1:]), num_cycles=3)


@every_task
def test_splitting_an_interval_changes_nothing(task):
    system, rng = (
        system_of(*task, *["task.prey_deviation=0"] * ("prey" in task[0])),
        np.random.default_rng(0),
    )
    physics = advance(system, system.start(6, rng), random_actions(system, 6, rng), 0.5).physics
    action, parts = random_actions(system, 6, rng), []
    whole = advance(system, physics, action, 0.2)
    for _ in range(4):
        parts.append(advance(system, parts[-1].physics if parts else physics, action, 0.05))
    tolerance = 2e-4 if "pendulums" in task[0] else 1e-9  # only a user's ODE is approximated
    np.testing.assert_allclose(whole.physics, parts[-1].physics, atol=tolerance)
    np.testing.assert_allclose(whole.cost_rate, np.mean([p.cost_rate for p in parts], 0), rtol=1e-4)
    np.testing.assert_allclose(
        whole.constraint, np.max([p.constraint for p in parts], 0), atol=max(tolerance, 1e-5)
    )


@pytest.mark.parametrize("name", ["mpe_formation", "mpe_spread", "mpe_predator_prey", "oscillator"])
def test_a_tasks_own_f_and_l_agree_with_its_simulator(name):
    system, rng = (
        system_of(name, *["task.prey_deviation=0"] * ("prey" in name)),
        np.random.default_rng(0),
    )
    physics, action = (
        rng.uniform(-0.9, 0.9, system.start(5, rng).shape),
        random_actions(system, 5, rng),
    )
    outcome, known = advance(system, physics, action, 1e-6), system.known_terms()
    inputs = torch.tensor(physics), torch.tensor(action).flatten(1)
    np.testing.assert_allclose(
        known.dynamics(*inputs), (outcome.physics - physics) / 1e-6, atol=1e-4
    )
    np.testing.assert_allclose(known.cost(*inputs), outcome.cost_rate, atol=1e-4)


def intervals(*config):
    clock = load_config(config[0], config[1:]).task.clock
    drawn = draw_intervals(clock, 400, np.random.default_rng(0))
    assert clock.mean_interval == pytest.approx(drawn.mean(), rel=0.02)
    return drawn


@pytest.mark.parametrize(
    ("name", "least", "total"), [("mpe_line", 0.01, 5), ("oscillator", 0.005, 2.5)]
)
def test_the_irregular_clock_is_a_flat_dirichlet(name, least, total):
    drawn = intervals(name)
    assert drawn.shape == (400, 50) and drawn.min() >= least
    np.testing.assert_allclose(drawn.sum(1), total)
    assert drawn.std() == pytest.approx(0.9 * total * np.sqrt(49 / (2500 * 51)), rel=0.03)


def test_the_other_clocks():
    ticks = intervals("mujoco_ant") * 100
    assert ticks.shape == (400, 100) and set(ticks.round(9).ravel()) == set(range(2, 9))
    assert intervals("mpe_line", "task.clock.dt=2")[0].tolist() == [2, 2, 1]
    assert intervals("mpe_line", "task.clock.dt=0.01").shape == (400, 500)
    assert intervals("mpe_line", "task.clock.intervals=[0.3, 0.1]")[7].tolist() == [0.3, 0.1]
    uniform = intervals("mpe_line", "task.clock={kind: uniform, low: 0.2, high: 0.3}")
    assert 0.2 <= uniform.min() < 0.201 and 0.299 < uniform.max() <= 0.3


@pytest.mark.parametrize(("form", "variance"), [("per_step", 0.04), ("diffusion", 0.04 * 0.25)])
def test_process_noise(form, variance):
    noise = f"task.noise={{variance: 0.04, form: {form}}}"
    system = system_of("oscillator", noise, "task.start=[0, 0, 0, 0]", "task.clock.dt=0.25")
    outcome = Episodes(system, 5000, np.random.default_rng(0)).step(np.zeros((5000, 2, 1)))
    assert outcome.physics.var() == pytest.approx(variance, rel=0.05)
    np.testing.assert_allclose(
        outcome.constraint_at_end[:, 0], outcome.physics @ [1, 0, -1, 0] - 0.02
    )


def test_actions_are_clipped():
    system = system_of("mpe_target")
    full, beyond = (
        Episodes(system, 2, np.random.default_rng(0)).step(np.full((2, 2, 2), u)) for u in (1, 9)
    )
    np.testing.assert_array_equal(full.physics, beyond.physics)


@pytest.mark.parametrize("name", ["mpe_target", "mujoco_half_cheetah", "examples/pendulums"])
def test_an_action_that_is_nan_ends_its_episode_alone(name):
    env = epi_lightning.make_env(name, episodes=2)
    step = env.rand_action(env.reset())
    step["action"][0, 0, 0] = torch.nan
    after = env.step(step)["next"]
    assert after["unstable"].flatten().tolist() == after["done"].flatten().tolist() == [True, False]
    assert torch.equal(after["state"][0], step["state"][0]) and after["reward"].isfinite().all()


def test_termination_and_truncation_are_told_apart_on_the_same_step():
    env = epi_lightning.make_env("mujoco_ant", ["task.clock.intervals=[0.02]"], episodes=2)
    step = env.reset()
    env.episodes.physics[0, 3] = 2.0
    after = env.rand_step(step)["next"]
    assert after["terminated"].flatten().tolist() == [True, False]
    assert after["truncated"].all() and after["done"].all()


def test_a_fall_costs_more_than_any_rollout_and_a_truncation_is_bootstrapped():
    algorithm, batches = learner("mujoco_ant")
    batch = next(batches)
    batch["next", "terminated"][:, -1, 0] = torch.tensor([True, False, False, False])
    rollout = algorithm.read(batch)
    later = algorithm.horizon.unless_over(rollout, torch.full_like(rollout.dt, -7.0), 0.0)[-1]
    worst = (rollout.cost_rate * rollout.dt).sum(0).div(rollout.dt.sum(0)).max()
    assert later[0] > worst / -algorithm.horizon.log_discount
    assert later[1:].tolist() == [-7, -7, -7]


@pytest.mark.parametrize("events", [0, 3, 100])
def test_the_violation_interval_matches_scipy(events):
    assert rate_interval(events, 100) == pytest.approx(list(binomtest(events, 100).proportion_ci()))
