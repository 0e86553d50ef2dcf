"""What a policy is told of the clock, and where the installation's keys are refused."""

import numpy as np
import pytest
import torch
from support import TESTS, system_of

import epi_lightning as epi
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._installation import require_trainable

UNANNOUNCED = {"task.clock.intervals": [0.1, 0.2, 0.6], "task.clock.announced": False}
ENDLESS = {"clock": {"dt": 0.1, "duration": 0.3, "endless": True}}
WALK = f"{TESTS / 'systems' / 'external' / 'small_environments.py'}:walk"


def test_a_policy_is_told_the_mean_interval_and_then_the_last():
    told = []

    class Counting:
        def step(self, seen, dt, memory):
            told.append((dt.item(), memory))
            return torch.zeros(1, 2, 1), (memory or 0) + 1

    system = system_of("oscillator", *(f"{key}={it}" for key, it in UNANNOUNCED.items()))
    for _ in range(2):
        record = record_episodes(system, Counting(), 1, np.random.default_rng(0))
    assert [dt for dt, _ in told] == pytest.approx([0.3, 0.1, 0.2] * 2)
    assert [memory for _, memory in told] == [None, 1, 2] * 2
    assert record.dt[:, 0].tolist() == [0.1, 0.2, 0.6]


def test_both_views_hide_the_coming_interval_and_charge_for_the_true_one():
    batch = epi.make_env("oscillator", UNANNOUNCED, episodes=2).rollout(
        5, break_when_any_done=False
    )
    assert batch["dt"][0, :, 0].tolist() == pytest.approx([0.3, 0.1, 0.2, 0.3, 0.1])
    held = -batch["next", "reward"] / batch["next", "cost_rate"]
    assert held[0, :, 0].tolist() == pytest.approx([0.1, 0.2, 0.6, 0.1, 0.2])
    env = epi.parallel_env("oscillator", UNANNOUNCED)
    infos = [env.reset(seed=0)[1]]
    infos += [env.step(dict.fromkeys(env.agents, np.zeros(1)))[-1] for _ in range(3)]
    assert [it["agent_0"]["dt"] for it in infos] == pytest.approx([0.3, 0.1, 0.2, 0.6])


def ode(**members):
    own = {"action_sizes": (1,), "start_bounds": [(0, 1)], "f": lambda s, x, u: u}
    own |= {"l": lambda s, x, u: u[:, 0] ** 2, "c": lambda s, x: x[:, 0] - 9}
    return {"name": type("Mine", (epi.ODESystem,), own | members)}


def mjcf(**members):
    xml = """<mujoco><worldbody><body><joint name="j" type="slide"/><geom size=".1"/></body>
    </worldbody><actuator><motor joint="j" ctrlrange="-1 1"/></actuator></mujoco>"""
    own = {"xml": xml, "agents": [["j"]], "l": lambda s, data, u: u[:, 0] ** 2}
    own["c"] = lambda s, data: data.qpos[:, 0] - 9
    return {"name": type("Mine", (epi.MJCFSystem,), own | members), "contacts": False}


def test_both_views_have_the_delay_and_the_gain():
    task = ode(start_bounds=[0]) | {"delay": 0.25, "actuator_gain": 2}
    config = {"task": task | {"clock": {"dt": 1, "duration": 2}}}
    batched, parallel = epi.make_env(config), epi.parallel_env(config)
    state, _ = batched.reset(), parallel.reset()
    for action in 1.0, -1.0:
        state = batched.step(state.set("action", torch.full((1, 1, 1), action)))["next"]
        parallel.step({"agent_0": [action]})
    assert state["state"].item() == parallel.state().item() == pytest.approx(2 * (1.25 - 0.75))


def timed(s, x, u, t):
    return u + t.sin()[:, None]


@pytest.mark.parametrize(
    ("task", "words"),
    [
        (ode(f=timed), "bare t"),
        (ode(f=timed, observe=lambda s, x, t: [torch.stack([x[:, 0], t / 3600], 1)]), "bare t"),
        (mjcf(l=lambda s, data, u, t: t.sin()), "bare t"),
        (mjcf(sense=lambda s, data: data.time), "bare t"),
        (ode(final_cost=lambda s, x: x[:, 0]), "task.clock.endless has no meaning"),
        (ode(final_constraint=lambda s, x: x[:, 0]), "task.clock.endless has no meaning"),
        ({"name": "environment", "env": WALK, "constraint": {"info": "x"}}, "task.clock.endless"),
        ({"name": "swarm", "agents": 4}, "team.*task.clock.endless"),
        ({"name": "swarm", "agents": 4, "delay": 0.1}, "team.*task.delay"),
        ({"name": "swarm", "agents": 4, "actuator_gain": [1, 2]}, "team.*task.actuator_gain"),
        ({"name": "oscillator", "delay": [0.2, 0.1]}, "task.delay must be"),
        ({"name": "oscillator", "actuator_gain": [-1, 1]}, "task.actuator_gain"),
    ],
)
def test_a_key_with_no_meaning_is_refused_by_name(task, words):
    with pytest.raises(epi.EpiError, match=words):
        epi.build({"task": task | ENDLESS, "physics_threads": 1})


@pytest.mark.parametrize(
    "task",
    [
        ode(f=timed, sees=[(0,)]),
        ode(f=timed, observe=lambda s, x, t: [torch.stack([x[:, 0], (t / 1e3).sin()], 1)]),
        ode(state_names=("t",)),  # a temperature
        mjcf(),
    ],
)
def test_an_endless_clock_allows_any_input_that_stays_in_its_range(task):
    system = system_of({"task": task | ENDLESS})
    require_trainable(system)
    assert system.config.clock.endless
