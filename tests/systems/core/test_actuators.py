"""Delays, gains and rates, against simulators that know nothing of ours."""

import runpy
from itertools import pairwise

import mujoco
import numpy as np
import pytest
import scipy.stats
import torch
from scipy.integrate import solve_ivp
from support import TESTS, system_of

import epi_lightning as epi
from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import delays_and_gains
from epi_lightning.systems.core._episodes import Episodes, record_episodes

CLOCK = {"kind": "uniform", "steps": 6, "low": 0.03, "high": 0.15}
INSTALLED = {"delay": [0.0, 0.3], "actuator_gain": [0.7, 1.3]}
WALKS = TESTS / "systems" / "external" / "small_environments.py"
LOW, HIGH = np.array([[1, -2, -3], [4, 5, -1]])


class Swing(epi.ODESystem):
    """Its bounds lie to either side of 0, and its agents have unlike numbers of controls."""

    action_sizes, start_bounds = (2, 1), [(-1, 1), (-1, 1)]
    control_bounds = list(zip(LOW.tolist(), HIGH.tolist(), strict=True))

    def __init__(self, edge=99.0):
        self.edge = edge

    def f(self, x, u):
        return [x[:, 1] + u[:, 2], u[:, 0] * x[:, 0].cos() + u[:, 1]]

    def l(self, x, u):
        return x[:, 0] ** 2 + u[:, 1] ** 2

    def c(self, x, u):
        return x[:, 1] * u[:, 0] - 9

    def terminated(self, x):
        return x[:, 0] < -self.edge


def solved(start, intervals, actions, delay, gain):
    """SciPy's state and cost at each decision, and the greatest c."""
    u = gain.ravel()[:3] * (LOW + (HIGH - LOW) * (actions.reshape(-1, 4)[:, :3] + 1) / 2)
    decisions = np.r_[0, np.cumsum(intervals)]
    arrivals = np.r_[0, decisions[1:-1] + delay]
    edges = np.unique(np.r_[decisions, arrivals[arrivals < decisions[-1]]])
    y, reached, worst = np.r_[start, 0], [], -np.inf
    for span in pairwise(edges):
        a = u[np.searchsorted(arrivals, span[0], "right") - 1]

        def rate(t, y, a=a):
            return [y[1] + a[2], a[0] * np.cos(y[0]) + a[1], y[0] ** 2 + a[1] ** 2]

        path = solve_ivp(rate, span, y, t_eval=np.linspace(*span, 20), rtol=1e-9, atol=1e-11).y
        y, worst = path[:, -1], max(worst, (path[1] * a[0] - 9).max())
        reached += [y] * int(span[1] in decisions)
    return np.array(reached), worst


def playing(actions):
    turns = iter(torch.from_numpy(actions))
    return lambda seen, dt: next(turns)


def played(system, count):
    rng, sizes = np.random.default_rng(0), system.action_sizes
    shape = system.config.clock.episode_steps, count, len(sizes), max(sizes)
    return record_episodes(system, playing(rng.uniform(-1, 1, shape)), count, rng)


@pytest.mark.parametrize("delay", [[0.0, 0.3], 0.1])
def test_episodes_match_scipy_with_long_delays_and_early_ends(delay):
    clock = CLOCK if delay != 0.1 else {"dt": 0.05, "duration": 0.3}  # arrivals meet decisions
    task = INSTALLED | {"name": Swing, "clock": clock, "delay": delay, "arguments": {"edge": 0.5}}
    record = played(system := system_of({"task": task}), 12)
    lengths, drawn = record.alive.sum(0), delays_and_gains(system, record.actuators)
    assert lengths.min() < 4 and lengths.max() == 6
    for row, steps in enumerate(lengths):
        own = (it[:steps, row] for it in (record.dt, record.action))
        late, gain = drawn[0][row] * (1 + 1e-12), drawn[1][row]
        exact, worst = solved(record.physics[0, row, :2], *own, late, gain)
        assert record.physics[1 : steps + 1, row, :2] == pytest.approx(exact[:, :2], abs=1e-5)
        assert record.cost[row] == pytest.approx(exact[-1, 2], rel=1e-4)
        assert record.constraint[:steps, row].max() == pytest.approx(worst, abs=2e-3)
        assert (exact[:-1, 0] >= -0.5).all() and (steps == 6 or exact[-1, 0] < -0.5)


def test_an_episode_that_is_reset_in_mid_batch_forgets_what_was_on_its_way():
    system = system_of({"task": INSTALLED | {"name": Swing, "clock": CLOCK, "delay": [0.2, 0.3]}})
    rng, which = np.random.default_rng(1), np.array([True, False, False, True])
    episodes, actions = Episodes(system, 4, rng), rng.uniform(-1, 1, (6, 4, 2, 2))
    starts, intervals, first = episodes.physics.copy(), [], episodes.actuators.delay
    for step, action in enumerate(actions):
        if step == 2:
            episodes.reset(which)
            starts[which] = episodes.physics[which]
        intervals.append(episodes.dt)
        episodes.step(action)
    actuators = episodes.actuators
    assert ((actuators.delay != first) == which).all()
    for row, since in enumerate(2 * which):
        own = np.array(intervals)[since:, row], actions[since:, row]
        exact, _ = solved(starts[row, :2], *own, actuators.delay[row], actuators.gain[row])
        assert episodes.physics[row, :2] == pytest.approx(exact[-1, :2], abs=1e-5)


def test_delays_and_gains_are_uniform_and_independent():
    system = system_of("oscillator", "task.delay=[0.1,0.3]", "task.actuator_gain=[0.5,1.5]")
    episodes = Episodes(system, 4000, np.random.default_rng(0))
    shares = np.c_[(episodes.actuators.delay - 0.1) / 0.2, episodes.actuators.gain[..., 0] - 0.5]
    assert all(scipy.stats.kstest(it, "uniform").pvalue > 0.01 for it in shares.T)
    assert np.abs(np.corrcoef(shares.T) - np.eye(3)).max() < 0.05


class Slide(epi.MJCFSystem):
    xml = """<mujoco><option timestep="0.01" gravity="0 0 0"/><worldbody>
    <body><joint name="a" type="slide"/><geom size=".1" mass="1" contype="0"/></body>
    <body><joint name="b" type="slide"/><geom size=".1" mass="1" contype="0"/></body></worldbody>
    <actuator><motor joint="a" ctrlrange="1 3"/><motor joint="b" ctrlrange="2 4"/></actuator>
    </mujoco>"""
    agents = [["a"]]

    def l(self, data, u):
        return u[:, 0] ** 2

    def c(self, data):
        return data.qvel[:, 0] - 0.25

    def terminated(self, data):
        return data.qpos[:, 0] > 9


def test_mujoco_does_not_clamp_a_gain_and_is_delayed_by_less_than_its_step():
    task = {"name": Slide, "clock": {"dt": 0.05, "duration": 0.1}, "contacts": False}
    system = system_of({"task": task | {"delay": 0.004, "actuator_gain": [1.5, 1.5]}})
    actions = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)
    record = record_episodes(system, playing(actions), 1, np.random.default_rng(0))
    # Unit masses. The second has no agent, and its control of 0 is still clamped to 2.
    speeds = 1.5 * (3 * 0.054 + 1 * 0.046), 2 * 0.1
    assert system.state(record.physics[-1])[0, 2:] == pytest.approx(speeds)
    assert record.violated.any()


def test_a_tiny_delay_hides_nothing_that_follows_an_early_end():
    class Falling(Slide):
        def terminated(self, data):
            return data.time > 0.05 + 1e-5

    task = {"name": Falling, "clock": {"dt": 0.05, "duration": 0.2}, "contacts": False}
    system = system_of({"task": task})
    late = system.altered(config=system_of({"task": task | {"delay": 1e-4}}).config)
    for it in system, late:
        record = record_episodes(it, playing(np.ones((4, 1, 1, 1))), 1, np.random.default_rng(0))
        assert len(record.dt) == 2 and record.constraint.max() == pytest.approx(0.05, abs=1e-6)


def test_a_built_in_robot_matches_plain_mujoco():
    keys = "task.delay=0.02", "task.actuator_gain=[1.2,1.5]", "task.clock.intervals=[0.03,0.04]"
    system = system_of("mujoco_half_cheetah", *keys)
    actions = np.ones((2, 1, 2, 3)) * np.reshape([1, -1], (2, 1, 1, 1))
    record = record_episodes(system, playing(actions), 1, np.random.default_rng(0))
    model = system.compile(system.robot())
    model.actuator_ctrllimited[:], data = False, mujoco.MjData(model)
    data.qpos, data.qvel = np.split(record.physics[0, 0, 1:19], 2)
    gain = delays_and_gains(system, record.actuators)[1].ravel()
    for sign in [1] * 5 + [-1] * 2:
        data.ctrl[system.mujoco.controls.indices] = sign * gain
        mujoco.mj_step(model, data)
    assert record.physics[-1, 0, 1:10] == pytest.approx(data.qpos, abs=1e-7)


@pytest.mark.parametrize("config", ["oscillator", "mpe_target", "swarm"])
def test_on_a_built_in_task_they_are_a_list_of_other_intervals_and_actions(config):
    def end(intervals, factor, *keys):
        system = system_of(config, *keys, *["task.agents=4"] * (config == "swarm"))
        rng, sizes = np.random.default_rng(0), system.action_sizes
        start, actions = system.start(1, rng), rng.uniform(-1, 1, (2, 1, len(sizes), max(sizes)))
        scenarios = Scenarios(start, np.array([intervals]))
        return record_episodes(system, playing(factor * actions), 1, rng, scenarios).physics[-1]

    late = end([0.1, 0.1], 0.5, "task.delay=0.03", "task.actuator_gain=1.4")
    assert late == pytest.approx(end([0.13, 0.07], 0.7))


def environment(maker="walk", **keys):
    task = {"name": "environment", "env": f"{WALKS}:{maker}", "constraint": {"info": "x"}}
    return system_of({"task": task | {"clock": {"dt": 0.2, "duration": 1.2}} | keys})


def test_an_environment_is_given_late_controls_beyond_its_action_space():
    system = environment(delay=[0.1, 0.3], actuator_gain=[1.5, 2.0], arguments={"edge": 1.2})
    record = played(system, 30)
    delays, gains = delays_and_gains(system, record.actuators)
    assert set(np.round(delays, 9)) == {0.1, 0.2, 0.3} and record.terminated.any()
    walk = runpy.run_path(str(WALKS))["Walk"](edge=1.2)
    for row, (delay, gain) in enumerate(zip(delays, gains, strict=True)):
        walk.reset(seed=int(record.physics[0, row, 0]))
        u = gain[0] * ([1, 5] + [2, 5] * record.action[:, row, 0])
        for step in range(12):
            x, _, ended, *_ = walk.step(u[max(0, step - round(delay / 0.1)) // 2])
            if ended:
                break
        assert system.state(record.physics[-1])[row] == pytest.approx(x)


def test_an_environments_film_shows_the_controls_that_reached_it():
    system = environment(delay=0.3, actuator_gain=2.0)
    record = played(system, 1)
    (last,) = system.pictures(record, np.array([1.2]))
    assert last[0, 0, 0] == int(100 + 10 * system.state(record.physics[-1])[0, 0])


@pytest.mark.parametrize(
    ("maker", "keys", "words"),
    [
        ("walk", {"delay": 0.05}, "task.delay.*whole steps of 0.1 s"),
        ("walk", {"delay": [0, 0.14]}, "task.delay.*whole steps of 0.1 s"),
        ("walks", {"delay": [0, 0.1], "arguments": {"wrapped": True}, "step": 0.1}, "together"),
    ],
)
def test_a_delay_that_an_environment_cannot_have_is_refused(maker, keys, words):
    with pytest.raises(epi.EpiError, match=words):
        environment(maker, **keys)


def test_a_gain_is_refused_beside_a_drawn_ctrlrange():
    class Weak(Slide):
        xml = Slide.xml.replace('<motor joint="a"', '<motor name="m" joint="a"')
        parameter_bounds = {"actuator.m.ctrlrange[1]": (2, 3)}

    with pytest.raises(epi.EpiError, match="actuator_gain acts after"):
        system_of({"task": {"name": Weak, "actuator_gain": [0.9, 1.1], "contacts": False}})


class Slow(epi.ODESystem):
    action_sizes, start_bounds, control_bounds = (1,), [0], (0, 10)
    control_rate_bounds, initial_control = [(-1, 4)], 2

    def f(self, x, u):
        return u

    def l(self, x, u):
        return u[:, 0]

    def c(self, x):
        return x[:, 0] - 99


def three_steps(kind, actions, limiting=False, **task):
    system = system_of({"task": {"name": kind, "clock": {"intervals": [0.5, 0.25, 1.0]}, **task}})
    controller = playing(np.reshape(actions, (3, 1, 1, 1)))
    return system, record_episodes(
        system, controller, 1, np.random.default_rng(0), None, None, limiting
    )


def test_an_action_past_its_rate_is_simulated_as_given_and_violates():
    record = three_steps(Slow, [-0.2, 1.0, 0.95])[1]
    assert record.cost_rate[:, 0] == pytest.approx([4, 10, 9.75])
    assert record.violated[:, 0].tolist() == [False, True, False]


def test_an_action_past_its_bounds_violates():
    class Free(Slow):
        control_rate_bounds = None

    assert three_steps(Free, [1.0, -1.01, 0.0])[1].violated[:, 0].tolist() == [False, True, False]


def test_exploration_is_held_to_the_bounds_on_its_rates():
    record = three_steps(Slow, [1.0, 1.0, -1.0], limiting=True)[1]
    assert record.cost_rate[:, 0] == pytest.approx([2 + 4 * 0.5, 4 + 4 * 0.5, 6 - 0.25])
    assert not record.violated.any()


@pytest.mark.parametrize("initial", [2, None])
def test_a_declared_initial_control_acts_until_the_first_arrives(initial):
    class Late(Slow):
        control_rate_bounds, initial_control = None, initial

    # Controls of 5, 10 and 0 arrive at 0.6, 1.1 and 1.35 s, and each acts at twice its size.
    system, record = three_steps(Late, [0.0, 1.0, -1.0], delay=0.6, actuator_gain=2.0)
    before = 5 if initial is None else initial
    reached = np.cumsum([0.5 * before, 0.1 * before + 0.15 * 5, 0.35 * 5 + 0.25 * 10])
    assert record.physics[1:, 0, 0] == pytest.approx(2 * reached)
    assert bool(system.assumptions) == (initial is None)
