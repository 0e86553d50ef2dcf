import os
import pickle
import sys
import types
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from support import advance, system_of, tiny_fit

import epi_lightning
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.tasks._settings import load_config

MOTOR = '<motor joint="rail" ctrlrange="-1 1"/>'
FLOOR = '<worldbody><geom name="floor" type="plane" size="9 9 1" pos="0 0 -.1"/></worldbody>'


def slider(actuators=MOTOR, extra=""):
    """One kilogram on a rail, so that its acceleration is the force on it."""
    return f"""<mujoco><option timestep="0.01"/><worldbody><body name="cart">
      <joint name="rail" type="slide" axis="1 0 0"/><geom size=".1" mass="1"/><site name="pad"/>
      </body></worldbody>{extra}<actuator>{actuators}</actuator></mujoco>"""


class Slider(epi_lightning.MJCFSystem):
    xml = slider()
    agents = [["rail"]]

    def l(self, data, u):
        return data.qpos[:, 0].square()

    def c(self, data):
        return data.qpos[:, 0] - 100

    def start(self, qpos, qvel, generator):
        return qpos, qvel


def robot(**members):
    return MJCF(UserTaskConfig(), type("Robot", (Slider,), members)(), 1)


def starts(system, count=1):
    return system.start(count, np.random.default_rng(0))


def pushed(system, action, seconds=0.01, count=1):
    action = np.tile(np.array(action, dtype=float), (count, 1, 1))
    return advance(system, starts(system, count), action, seconds)


def acceleration(system, action, count=1):
    return pushed(system, action, count=count).physics[:, system.mujoco.qvel] / 0.01


TENDON = '<tendon><fixed name="cable"><joint joint="rail" coef="2"/></fixed></tendon>'
TWO = '<motor name="rail" joint="rail" ctrlrange="0 4"/><motor joint="rail" ctrlrange="-1 1"/>'
PASSIVE = '<dcmotor joint="rail" input="none" motorconst="1" resistance="1"/>'
SERVO = '<pid name="servo" joint="rail" kp="3" kv="5" posrange="-2 2" velrange="-4 4"/>'
LAST = '<motor name="last" joint="rail" ctrlrange="-7 7"/>'


@pytest.mark.parametrize(
    ("actuators", "agents", "action", "force"),
    [
        ('<motor name="pull" tendon="cable" ctrlrange="0 3"/>', [["pull"]], [[1]], 6),
        ('<motor tendon="cable" ctrlrange="0 3"/>', [["cable"]], [[0]], 3),
        ('<motor site="pad" gear="5 0 0 0 0 0" ctrlrange="-1 1"/>', [["pad"]], [[-1]], -5),
        ('<motor jointinparent="rail" gear="2" ctrlrange="-1 1"/>', [["rail"]], [[1]], 2),
        (TWO, [["rail"]], [[0.5, -0.25]], 2.75),
        (TWO, [[1], ["actuator:rail"]], [[-0.25], [0.5]], 2.75),
        (SERVO, [["servo"]], [[0.5, 0.25]], 3 * 1 + 5 * 1),
        # An actuator's index is not its control's once another has two controls, or none.
        (SERVO + LAST, [["last"]], [[1]], 7),
        (PASSIVE + LAST + MOTOR, [["last"]], [[1]], 7),
        (PASSIVE + LAST, [["rail"]], [[1]], 7),
    ],
)
def test_each_action_reaches_its_own_control(actuators, agents, action, force):
    system = robot(xml=slider(actuators, TENDON), agents=agents)
    assert system.action_sizes == tuple(map(len, action))
    assert acceleration(system, action)[0, 0] == pytest.approx(force)


@pytest.mark.parametrize(
    "actuators",
    [
        "".join(f'<motor joint="rail" gear="{axis}"/>' for axis in ("1 0 0", "0 1 0", "0 0 1")),
        '<orientation joint="rail" kp="1" ctrlrange="-1 1"/>',
    ],
)
def test_a_ball_joint_turns_about_every_axis(actuators):
    system = robot(
        xml=slider(actuators).replace('type="slide"', 'type="ball"'), control_bounds=(-1, 1)
    )
    inertia, torque = 2 / 5 * 0.1**2, [0.1, -0.2, 0.3]
    np.testing.assert_allclose(acceleration(system, [torque])[0] * inertia, torque, rtol=1e-6)
    assert len(set(system.control_names)) == 3


def test_a_motor_with_no_ctrlrange_must_be_given_one():
    xml = slider('<motor joint="rail" forcerange="-50 50"/>')
    with pytest.raises(epi_lightning.EpiError, match="no ctrlrange is set for rail"):
        robot(xml=xml)
    free = robot(xml=xml, control_bounds={"rail": (-50, 50)})
    assert acceleration(free, [[1]]).item() == pytest.approx(50)
    assert (free.control_low, free.control_high) == ((-50,), (50,))
    assert robot(xml=xml, control_bounds=(0, 9)).control_high == (9,)
    servo = robot(xml=slider(SERVO), control_bounds={"servo.vel": (-1, 1)})
    assert servo.control_high == (2, 1)


def bounded(key, low=1, high=2):
    return {"parameter_bounds": {key: (low, high)}}


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"agents": [["rial"]]}, "Did you mean 'rail'"),
        ({"agents": [[3]]}, "index of one of the model's 1 actuators"),
        ({"agents": [["rail"], [0]]}, "more than one agent"),
        ({"agents": ["rail"]}, "must list each agent's"),
        ({"xml": slider(PASSIVE)}, "take no control"),
        ({"xml": "absent.xml"}, "cannot read .*absent.xml"),
        ({"control_bounds": {"rail": (-5, 5)}}, "exceed its ctrlrange"),
        ({"control_bounds": {"rail": 5}}, r"\(low, high\)"),
        ({"keyframe": "home"}, "keyframe: the model has no 'home'"),
        (bounded("body.kart.mass"), "kart"),
        (bounded("body.cart.weight"), "weight is not a field"),
        (bounded("cart.mass"), "KIND.NAME.FIELD"),
        (bounded("joint.rail.qpos"), "draw it in start"),
        (bounded("opt.gravty"), "Did you mean 'gravity'"),
        (bounded("opt.gravity"), r"opt.gravity\[0\]"),
        (bounded("body.cart.mass", 2, 1), r"must be \(low, high\)"),
        (bounded("body.cart.mass", -2, -1), "below 0"),
        (bounded("goal") | {"hidden_parameters": ["gaol"]}, "Did you mean 'goal'"),
        ({"sees": [["rial"]]}, "Did you mean 'rail'"),
        ({"c": lambda self, data: data.position("pda")[:, 0]}, "Did you mean 'pad'"),
        ({"c": lambda self, data: data.sensor("touch")}, "no sensor 'touch'"),
        ({"c": lambda self, data: data.distance("cart", "cart")}, "two different things"),
        ({"start": lambda self, *_: self.model.body_mass}, "parameter_bounds"),
    ],
)
def test_a_mistake_is_named(members, words):
    with pytest.raises(epi_lightning.EpiError, match=words):
        robot(**members)


TUMBLER = """<mujoco><option timestep="0.005"/><worldbody>
  <geom name="floor" type="plane" size="9 9 1"/><geom name="post" size=".2" pos="1 0 .2"/>
  <body name="box" pos="0 0 .15" euler="20 30 0"><freejoint/>
    <geom name="shell" type="box" size=".1 .1 .1"/><site name="skin" size=".3" pos=".05 0 0"/>
    <body pos=".2 0 .1"><joint name="rail"/><geom name="knob" size=".05"/></body></body>
  </worldbody><actuator><motor joint="rail" ctrlrange="-1 1"/></actuator>
  <sensor><gyro name="gyro" site="skin"/><touch name="touch" site="skin"/></sensor></mujoco>"""


def plain_readings(model, data):
    spin, force, local = np.zeros(6), np.zeros(3), np.zeros(6)
    mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, spin, 0)
    for index, contact in enumerate(data.contact):
        mujoco.mj_contactForce(model, data, index, local)
        force += contact.frame.reshape(3, 3).T @ local[:3]
    gaps = [mujoco.mj_geomDistance(model, data, 1, geom, 9, None) for geom in (2, 3)]
    box, site = data.body("box"), data.site("skin")
    parts = site.xpos, box.xquat, box.xmat, spin[3:], data.sensordata, data.sensordata[3:], force
    return np.concatenate([*parts, -force, [gaps[0], min(gaps), data.time], data.ctrl])


def test_readings_match_plain_mujoco_in_the_state_and_at_every_physics_step():
    def sense(self, data):
        return [
            data.position("skin"),
            data.orientation("box"),
            data.rotation("body:box").flatten(1),
            data.velocity("skin"),
            data.sensordata,
            data.sensor("touch"),
            data.contact_force("subtree:box"),
            data.contact_force("floor", "subtree:box"),
            data.distance("post", "shell"),
            data.distance("subtree:box", ["post"]),
            data.time,
            data.ctrl,
        ]

    system = robot(xml=TUMBLER, sense=sense, c=sense)
    model = mujoco.MjModel.from_xml_string(TUMBLER)
    data, path = mujoco.MjData(model), []
    data.qpos, data.ctrl = starts(system)[0, system.mujoco.qpos], 0.01
    for step in range(61):
        if step:
            mujoco.mj_step(model, data)
        mujoco.mj_forward(model, data)
        path.append(plain_readings(model, data))
    outcome = pushed(system, [[0.01]], 0.3)
    assert data.ncon and data.sensordata[3] > 1
    close = {"rtol": 1e-3, "atol": 1e-3}
    np.testing.assert_allclose(system.state(outcome.physics)[0, 15:], path[-1], **close)
    np.testing.assert_allclose(outcome.constraint[0], np.max(path, 0), **close)
    np.testing.assert_array_equal(
        system.measure_constraint(outcome.physics), outcome.constraint_at_end
    )
    assert not problem_of(system).differentiable_constraint


def test_keyframes_are_starts_and_set_the_controls_that_nobody_drives():
    keys = '<keyframe><key name="a" qpos="1" qvel="2" ctrl="0 3"/><key qpos="-1"/></keyframe>'
    members = {"xml": slider(MOTOR + LAST, keys), "agents": [[0]]}
    np.testing.assert_allclose(
        pushed(robot(**members, keyframe="a"), [[0]]).physics[0, 1:3], [1.0203, 2.03]
    )
    assert set(starts(robot(**members, keyframe=["a", 1]), 20)[:, 1]) == {1, -1}


LINKAGE = f"""<mujoco><compiler angle="radian"/>{FLOOR}<worldbody><site name="pin" pos=".2 0 1"/>
  <body pos="0 0 1"><joint name="rail" axis="0 1 0" range="0 1"/><geom size=".01"/>
  <body pos="0 0 -.1"><joint axis="0 1 0"/><geom size=".01"/>
  <body pos=".2 0 0"><joint axis="0 1 0"/><geom size=".01"/><site name="tip" pos="0 0 .1"/>
  </body></body></body><body name="ball"><freejoint/><geom size=".1"/></body></worldbody>
  <equality><connect site1="tip" site2="pin"/></equality><actuator>{MOTOR}</actuator></mujoco>"""


@pytest.mark.parametrize("drawn", [{}, bounded("site.pin.pos[2]", 1, 1)])
def test_default_starts_are_possible_and_still_vary(drawn):
    system = robot(xml=LINKAGE, start=epi_lightning.MJCFSystem.start, **drawn)
    qpos = starts(system, 50)[:, system.mujoco.qpos]
    angles = qpos[:, :3].cumsum(1)
    tip = (np.exp(-1j * angles) * [-0.1j, 0.2, 0.1j]).sum(1)
    np.testing.assert_allclose(tip, 0.2, atol=1e-5)
    assert qpos[:, [0, 5]].min() > -1e-5 and (qpos.std(0) > 0).all() and qpos[:, 0].max() > 0.02
    np.testing.assert_allclose(np.linalg.norm(qpos[:, 6:], axis=1), 1)


def test_a_start_of_the_users_own_that_opens_a_linkage_is_reported():
    assert not robot(xml=LINKAGE).warnings
    bent = robot(xml=LINKAGE, start=lambda self, qpos, qvel, _: (qpos + 0.1, qvel))
    assert "begin with a jolt" in bent.warnings[0]


def test_masses_are_drawn_for_each_episode_and_follow_its_row():
    system = robot(**bounded("body.cart.mass", 1, 5), hidden_parameters=["body.cart.mass"])
    physics, action = starts(system, 6), np.ones((6, 1, 1))
    assert np.ptp(physics[:, -1]) > 1
    for rows in (physics, physics[::-1], physics):
        speed = advance(system, rows, action, 0.015).physics[:, 2]
        np.testing.assert_allclose(speed, 0.015 / rows[:, -1])
    task = problem_of(system)
    assert (task.state_names, task.observation_dim) == (
        ("rail.pos", "rail.vel", "body.cart.mass"),
        2,
    )


def test_inertia_follows_a_drawn_mass():
    system = robot(xml=slider().replace("slide", "hinge"), **bounded("body.cart.mass", 3, 3))
    assert acceleration(system, [[1]]).item() == pytest.approx(1 / (2 / 5 * 3 * 0.1**2))


def test_drawn_friction_and_gravity_set_how_far_a_box_slides():
    xml = f"""<mujoco><option timestep=".001" cone="elliptic"/>{FLOOR}<worldbody><body>
      <joint name="rail" type="slide" axis="1 0 0"/><joint type="slide"/>
      <geom name="box" type="box" size=".1 .1 .1" priority="1"/></body></worldbody>
      <actuator>{MOTOR}</actuator></mujoco>"""
    system = robot(
        xml=xml,
        parameter_bounds={"geom.box.friction[0]": (0.2, 0.6), "opt.gravity[2]": (-12, -6)},
        start=lambda self, qpos, qvel, _: (qpos, qvel + torch.tensor([1.0, 0.0])),
    )
    physics = pushed(system, [[0]], 1.0, 4).physics
    np.testing.assert_allclose(physics[:, 1], -0.5 / physics[:, -2:].prod(-1), rtol=0.05)


@pytest.mark.parametrize("mocap", ["true", "false"])
def test_a_goal_is_drawn_seen_and_pictured(mocap):
    goal = f'<worldbody><body name="goal" mocap="{mocap}"><site/></body></worldbody>'
    system = robot(
        xml=slider(extra=goal),
        parameter_bounds={"body.goal.pos": [(1, 2), (2, 3), (3, 4)]},
        draw_parameters=lambda self, n, generator: {"limit": torch.rand(n, generator=generator)},
        sense=lambda self, data: {"there": data.position("goal")},
        c=lambda self, data: data.qpos[:, 0] - data.parameters["limit"],
        sees=[["there", "rail.vel"]],
    )
    physics = starts(system, 3)
    np.testing.assert_allclose(system.sense(physics)[1][:, 0, :3], physics[:, -4:-1], rtol=1e-6)
    np.testing.assert_allclose(system.measure_constraint(physics)[:, 0], -physics[:, -1])
    assert problem_of(system).differentiable_constraint
    np.testing.assert_array_equal(system.drawn(physics[:1])["model.body_pos"][2], physics[0, -4:-1])


def test_named_constraints_ragged_views_success_and_a_final_cost():
    system = robot(
        xml=slider(MOTOR + LAST),
        agents=[[0], [1]],
        sees=[["rail"], [1]],
        c=lambda self, data: {"far": data.qpos - 9, "fast": data.qvel - 9, "back": -data.qpos - 9},
        succeeded=lambda self, data: data.qvel[:, 0] > 1,
        final_cost=lambda self, data: 2 * data.qvel[:, 0],
    )
    task = problem_of(system)
    assert task.constraint_names == ("far", "fast", "back")
    assert task.observation_sizes == (2, 1) and task.finite_horizon
    early, late = (pushed(system, [[1], [1]], seconds) for seconds in (0.1, 0.2))
    assert (early.succeeded.item(), late.succeeded.item()) == (False, True)
    assert system.final_cost(late.physics).item() == pytest.approx(3.2)
    assert system.known_terms().final_cost(system.sense(late.physics)[0]).item() == pytest.approx(
        3.2
    )


@pytest.mark.parametrize(
    "setting", ['<size memory="20K"/>', '<option><flag sleep="enable"/></option>']
)
def test_neither_a_small_arena_nor_sleep_changes_the_motion(setting):
    boxes = "".join(
        f'<body name="b{i}" pos="{i} 1 .01"><freejoint/><geom type="box" size=".1 .1 .1"/></body>'
        for i in range(10)
    )
    scene = f"{FLOOR}<worldbody>{boxes}</worldbody>"
    ends = []
    for extra in (scene + setting, scene):
        system = robot(xml=slider(extra=extra), c=lambda self, data: data.contact_force("b9")[:, 2])
        ends.append(pushed(system, [[0]], 1.0))
    np.testing.assert_array_equal(ends[0].physics, ends[1].physics)
    assert ends[0].constraint_at_end.item() == pytest.approx(8 * 9.81, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("a.xml", "utf-8"), ("a.xml", "utf-8-sig"), ("a.xml", "utf-16"), ("a.mjcf", "cp1252")],
)
def test_files_with_includes_in_any_encoding(name, encoding):
    Path("model/parts").mkdir(parents=True)
    Path("model/tip.obj").write_text(
        "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4"
    )
    Path("model/parts/cart.xml").write_text(slider().replace("rail", "glissière"), encoding)
    scene = """<mujoco model="é"><include file="parts/cart.xml"/>
      <asset><mesh file="tip.obj"/></asset>
      <worldbody><geom size="1" pos="0 5 0" {}="1 0 0 1"/></worldbody></mujoco>"""
    members = {"xml": Path("model", name).absolute(), "agents": [["glissière"]]}
    members["xml"].write_text(scene.format("rgba"), encoding)
    assert acceleration(robot(**members), [[1]]).item() == pytest.approx(1)
    members["xml"].write_text(scene.format("colour"), encoding)
    with pytest.raises(epi_lightning.EpiError, match="colour"):
        robot(**members)


def test_a_class_with_no_file_finds_its_model_in_the_working_directory(monkeypatch):
    monkeypatch.setitem(sys.modules, "cell", types.ModuleType("cell"))
    Path("robot.xml").write_text(slider())
    for xml in ("robot.xml", os.fspath(Path("robot.xml").absolute())):
        assert robot(xml=xml, __module__="cell").action_sizes == (1,)


@pytest.mark.parametrize("config", ["examples/two_arms", "mujoco_half_cheetah"])
def test_an_environment_is_pickled_in_mid_episode(config):
    env = epi_lightning.make_env(config, episodes=2)
    step = env.step(env.rand_action(env.reset()))["next"]
    step = env.rand_action(step)
    copy = pickle.loads(pickle.dumps(env))
    assert torch.equal(*(it.step(step.clone())["next", "state"] for it in (env, copy)))


def test_only_contacts_of_a_safe_robot_count():
    wall = '<worldbody><geom size=".1" pos=".21 0 0"/></worldbody>'
    assert robot(xml=slider(extra=wall)).contacts
    assert not robot(xml=slider(extra=wall), c=lambda self, data: data.qpos - 0.005).contacts
    assert not robot().contacts


def test_a_robot_with_contacts_gets_the_locomotion_settings_beneath_the_users():
    Path("tumbler.xml").write_text(TUMBLER)
    Path("mine.py").write_text(
        "from epi_lightning import MJCFSystem\n"
        "class Mine(MJCFSystem):\n"
        "    xml, agents = 'tumbler.xml', [['rail']]\n"
        "    def l(self, data, u): return data.qpos[:, 0]\n"
        "    def c(self, data): return data.qpos[:, 0] - 9\n"
    )
    mine = {"task": "mine.py:Mine", "algorithm": {"minibatch": 77}}
    found, ant, off = load_config(mine), load_config("mujoco_ant"), load_config("examples/arm")
    assert found.task.contacts and not off.task.contacts and found.algorithm.minibatch == 77
    assert found.algorithm.actor_hidden == ant.algorithm.actor_hidden != off.algorithm.actor_hidden
    assert load_config(mine, ["task.contacts=false"]).episodes == off.episodes


@pytest.mark.slow
def test_the_two_arms_pass_the_check_and_train():
    assert {finding["level"] for finding in epi_lightning.check("examples/two_arms")} == {"ok"}
    summary = tiny_fit("examples/two_arms")
    assert epi_lightning.evaluate(summary["checkpoint"], episodes=2) == summary["metrics"]
    assert not system_of("examples/two_arms").contacts
