import gc
import pickle
import runpy
import sys
from importlib import import_module
from pathlib import Path

import gymnasium
import numpy as np
import psutil
import pytest
import torch
from PIL import Image
from support import (
    ALL_ALGORITHMS,
    advance,
    differences,
    learned_state,
    learner,
    random_actions,
    system_of,
    tiny_fit,
)

import epi_lightning
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.external._generators import own_generators
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

FILE = Path(__file__).with_name("small_environments.py")
SMALL = runpy.run_path(str(FILE))
PENDULUM = "torchrl.envs:PendulumEnv"


def task(env="walk", constraint=None, **settings):
    env = f"{FILE}:{env}" if env in SMALL else env
    constraint = {"info": "x", "limit": 0.5} if constraint is None else constraint
    own = {"name": "environment", "env": env, "constraint": constraint, **settings}
    return {"task": own, "physics_threads": 1}


def recorded(system, count, seed=0):
    rng = np.random.default_rng(seed)

    def act(observation, dt):
        return torch.from_numpy(random_actions(system, len(dt), rng))

    return record_episodes(system, act, count, rng)


def played(env, seed, record, episode, controls, step=0.1):
    """The observations, rewards and infos of an episode's actions in a plain environment."""
    env.reset(seed=int(seed))
    for action, dt in zip(record.action[:, episode], record.dt[:, episode], strict=True):
        for _ in range(round(dt / step)):
            observation, reward, *ends, info = env.step(controls(action))
            yield observation.copy(), reward, info
            if any(ends):
                return


def walk_controls(action):
    return np.array([1 + 2 * action[0, 0], 5 + 5 * action[0, 1]])


@pytest.mark.parametrize(
    ("env", "arguments", "clock"),
    [
        ("walk", {}, {}),
        ("walk", {}, {"kind": "irregular", "steps": 9}),
        ("walks", {}, {"kind": "irregular", "steps": 9}),
        ("walks", {"wrapped": True}, {"dt": 0.3}),
        ("walks", {"wrapped": True, "restarts": "SameStep"}, {"dt": 0.3}),
        ("walks", {"wrapped": True, "restarts": "Disabled"}, {"dt": 0.3}),
    ],
)
def test_episodes_are_the_environments_own(env, arguments, clock):
    system = system_of(task(env, arguments={"edge": 1.2, **arguments}, clock=clock, step=0.1))
    record = recorded(system, 8)
    assert 0 < record.terminated.sum() < 8 == (record.terminated | record.truncated).sum()
    violating = []
    for episode, (seed, lane) in enumerate(record.physics[0, :, :2]):
        steps = list(played(SMALL["walk"](edge=1.2), seed + lane, record, episode, walk_controls))
        x = np.array([info["x"] for *_, info in steps])
        np.testing.assert_allclose(system.state(record.physics[-1, episode]), steps[-1][0])
        assert record.cost[episode] == pytest.approx(-x.sum())
        assert record.constraint[:, episode].max() == pytest.approx(x.max() - 0.5)
        assert record.terminated[:, episode].any() == (x[-1] > 1.2)
        violating.append((x > 0.5).sum())
    assert system.metrics(record)["violating_steps"] == np.mean(violating)


@pytest.mark.parametrize(
    "config",
    [
        task(),
        task("walks", arguments={"wrapped": True}),
        task("torchrl_walks", {"info": "observation"}, arguments={"wrapped": True}),
        task(PENDULUM, {"info": "thdot"}, clock={"duration": 6}),
    ],
)
def test_a_row_can_be_advanced_again_whatever_has_run_since(config):
    system = system_of(config)
    record = recorded(system, 5)
    system.start(3, np.random.default_rng(1))
    copy, rows = pickle.loads(pickle.dumps(system)), [4, 0, 0, 2]
    for user, step in ((system, 3), (system, 0), (copy, 4), (system, 3)):
        given = (each[step, rows] for each in (record.physics, record.action, record.dt))
        np.testing.assert_array_equal(advance(user, *given).physics, record.physics[step + 1, rows])


def test_the_constraint_is_watched_at_every_step_of_an_interval():
    system = system_of(task(constraint={"info": "x", "limit": 0.5, "safe": "above"}))
    start = system.start(1, np.random.default_rng(0))
    outcome = advance(system, start, np.ones((1, 1, 2)), 0.4)
    x = system.state(start)[0, 0]
    assert outcome.constraint.item() == pytest.approx(0.5 - x - 0.3, abs=0.05)
    assert outcome.constraint_at_end.item() == pytest.approx(0.5 - x - 1.2, abs=0.1)


def sign(x):
    return np.where(x[..., :1] > 0.5, 1, -1)


@pytest.mark.parametrize(
    ("constraint", "arguments", "names", "expected"),
    [
        ({"info": "both", "limit": 2}, {}, ("both[0]", "both[1]"), lambda x: x - 2),
        ({"norm": ["both"]}, {}, ("|both|",), lambda x: np.linalg.norm(x, axis=-1, keepdims=True)),
        ({"info": "deep.past"}, {}, ("deep.past",), sign),
        ({"info": "x", "limit": 0.5, "indicator": True}, {}, ("x",), sign),
        ({}, {"six": True}, ("cost",), sign),
        ({"function": f"{FILE}:two_limits"}, {}, ("right", "up"), lambda x: x - [1, 2]),
    ],
)
def test_each_source_of_a_constraint(constraint, arguments, names, expected):
    system = system_of(task(constraint=constraint, arguments=arguments, clock={"duration": 1}))
    record = recorded(system, 3)
    assert problem_of(system).constraint_names == names
    np.testing.assert_allclose(record.constraint, expected(system.state(record.physics[1:])))


def test_unlike_agents_that_leave_at_different_times():
    system = system_of(task("Pair", {}))
    spec = problem_of(system)
    assert (spec.action_sizes, spec.observation_sizes, spec.steps) == ((1, 2), (1, 7), 4)
    assert (spec.control_low, spec.control_high) == ((0, -4, -4), (1, 2, 2))
    assert spec.state_names[-2:] == ("large.observation[6]", "state[1]")
    action = torch.tensor([[[0.0, 9.0], [1.0, -1.0]]])
    record = record_episodes(system, lambda *_: action, 1, np.random.default_rng(0))
    seen = system.sense(record.physics[:, 0])[1]
    assert seen[2].tolist() == [[1, 0, 0, 0, 0, 0, 0], [4, -8, 0, 0, 1, 0, 0]]
    assert seen[4].tolist() == [[2, 0, 0, 0, 0, 0, 0], [0] * 7]
    assert record.constraint.ravel().tolist() == [-1, 1, -1, -1]
    assert (record.cost.item(), record.terminated.any(), record.truncated.any()) == (
        -5,
        False,
        True,
    )


def test_a_torchrl_batch_matches_its_own_rollout_and_leaves_torchs_generator_alone():
    from tensordict import TensorDict
    from torchrl.envs import PendulumEnv

    system = system_of(task(PENDULUM, {"info": "thdot"}, clock={"duration": 5}))
    before = torch.get_rng_state()
    record, env = recorded(system, 32), PendulumEnv(seed=0)
    assert torch.equal(before, torch.get_rng_state())
    env.set_seed(int(record.physics[0, 0, 0]))
    now, total = env.reset(TensorDict({}, [32])), 0
    for action, constraint in zip(record.action, record.constraint, strict=True):
        now = env.step(now.set("action", 2 * torch.tensor(action[:, 0]).float()))["next"]
        total = total + now.pop("reward")[:, 0]
        np.testing.assert_allclose(constraint[:, 0], now["thdot"], atol=1e-5)
    np.testing.assert_allclose(record.cost, -total, rtol=1e-5)


@pytest.mark.parametrize("name", ["simple_speaker_listener_v4", "simple_spread_v4"])
def test_torchrl_groups_are_agents(name):
    Path("grouped.py").write_text(
        f"from mpe2.{name} import parallel_env\n"
        "from torchrl.envs import PettingZooWrapper\n"
        "def make(): return PettingZooWrapper(parallel_env(continuous_actions=True))\n"
        "def zero(env, observation, info): return 0\n"
    )
    system = system_of(task("grouped.py:make", {"function": "grouped.py:zero"}))
    record = recorded(system, 1)
    env = import_module(f"mpe2.{name}").parallel_env(continuous_actions=True)
    env.reset(seed=int(record.physics[0, 0, 0]))
    env.reset()  # the wrapper seeds by a reset of its own
    agents, total = list(zip(sorted(env.agents), system.action_sizes, strict=True)), 0
    for joint in ((1 + record.action[:, 0]) / 2).astype(np.float32):
        seen, rewards, *_ = env.step({it: joint[i, :size] for i, (it, size) in enumerate(agents)})
        total += np.mean(list(rewards.values()))
    assert record.cost.item() == pytest.approx(-total, rel=1e-5) and not env.agents
    last = np.concatenate([seen[agent] for agent, _ in agents])
    np.testing.assert_allclose(system.state(record.physics[-1, 0]), last, atol=1e-5)


def test_a_torchrl_loop_is_taken_apart_and_so_takes_any_clock():
    clock = {"kind": "irregular", "steps": 12}
    looped = task("torchrl_walks", {"info": "observation"}, clock=clock)
    assert recorded(system_of(looped), 4).truncated.sum() == 4


@pytest.mark.parametrize(
    ("name", "env", "order", "speed"),
    [
        ("half_cheetah", "HalfCheetah-v4", range(6), lambda i: i["x_velocity"] - 3.227),
        ("hopper", "Hopper-v4", range(3), lambda i: i["x_velocity"] - 0.7402),
        (
            "ant",
            "Ant-v4",
            [6, 7, 0, 1, 2, 3, 4, 5],
            lambda i: np.hypot(i["x_velocity"], i["y_velocity"]) - 2.522,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(out of date|settotalmass)")
def test_speed_limits_are_scored_on_gymnasiums_own_robots(name, env, order, speed):
    config = load_config(f"speed_limit/{name}")
    system, env = build_system(config.task), gymnasium.make(env)
    assert config.task.contacts and round(config.task.clock.duration / env.unwrapped.dt) == 1000
    record = recorded(system, 1)

    def controls(action):
        return action.ravel()[list(order)].astype(np.float32)

    steps = list(played(env, record.physics[0, 0, 0], record, 0, controls, env.unwrapped.dt))
    metrics, past = summarise(system, record), [speed(info) for *_, info in steps]
    assert metrics["return"] == pytest.approx(sum(reward for _, reward, _ in steps))
    assert record.constraint.max() == pytest.approx(max(past))
    assert metrics["episode_steps"] == len(steps) and problem_of(system).steps == 100


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (task("CartPole-v1"), r"Discrete\(2\), and only continuous"),
        (task("mpe2.simple_v3:parallel_env"), "agent 'agent_0' has the action space Discrete"),
        (task("torchrl.envs:TicTacToeEnv"), "only continuous"),
        (task("mpe2.simple_v3:env"), "takes turns"),
        (task("Hoper-v4"), "Hopper"),
        (task(""), "set task.env"),
        (task(f"{FILE}:wlak"), "Did you mean 'walk'"),
        (task("builtins:dict"), "made a dict"),
        (task(arguments={"colour": 1}), "colour"),
        (task(constraint={}), "no 'cost'. Set task.constraint"),
        (task(constraint={"info": "bth"}), "Did you mean 'both'"),
        (task(constraint={"info": "deep"}), "must be a number"),
        (task(constraint={"info": "x", "norm": ["x"]}), "only one of"),
        (task(clock={"dt": 0.25}), "only whole steps of 0.1 s"),
        (task(clock={"kind": "uniform"}), "only whole steps"),
        (task("walks", arguments={"wrapped": True}, clock={"kind": "irregular"}), "together"),
        (task(agents=[[0], [0]]), "each of the indices 0 to 1"),
        (task("Pair", {}, agents=[[0], [1, 2]]), "splits one agent"),
        (task(noise={"variance": 1}), "task.noise"),
        (task("wrapped", arguments={"wrapper": "ClipAction"}), "no bounds"),
        (task("MountainCarContinuous-v0", actuator_gain=[0.9, 1.1]), "clips it to"),
        (task(constraint={"norm": ["both"], "safe": "above"}), "no value of"),
        (task(constraint={"info": "deep.past", "limit": 1}), "no value of"),
        (task(constraint={"function": f"{FILE}:flag", "limit": 1}), "limit=0.5"),
    ],
)
def test_a_mistake_is_named(config, words):
    with pytest.raises(epi_lightning.EpiError, match=words):
        system_of(config)


@pytest.mark.parametrize(
    "wrapper",
    [
        "NormalizeObservation",
        "NormalizeReward",
        "vector.NormalizeObservation",
        "Centred",
        "VecNormV2",
    ],
)
def test_a_wrapper_with_running_statistics_is_named(wrapper):
    with pytest.raises(epi_lightning.EpiError, match=f"wrapper {wrapper.split('.')[-1]} keeps"):
        system_of(task("wrapped", arguments={"wrapper": wrapper}))


def test_frozen_statistics_noise_and_a_gain_that_acts_are_not_refused():
    frozen = {"wrapper": "NormalizeObservation", "frozen": True}
    assert not system_of(task("wrapped", arguments=frozen, actuator_gain=[0.9, 1.1])).warnings
    assert "seed" in system_of(task("wrapped", arguments={"wrapper": "Blurred"})).warnings[0]


def test_no_wrapper_is_blamed_for_what_the_solver_within_keeps():
    assert system_of(task("warm_started")).time_limit == 12


def test_a_stored_start_replays_whatever_ticket_an_older_release_gave_it():
    system = system_of(task())
    record = recorded(system, 2)
    start = record.physics[0] + 12345 * (np.arange(record.physics.shape[-1]) == 2)
    after = advance(system_of(task()), start, record.action[0], record.dt[0]).physics
    np.testing.assert_array_equal(after, record.physics[1])


def test_the_check_passes_a_sound_environment_and_warns_of_one_that_ignores_its_seed():
    assert {finding["level"] for finding in epi_lightning.check(task())} == {"ok"}
    assert "ignores the seed" in system_of(task(arguments={"seeded": False})).warnings[0]


@pytest.mark.parametrize(
    ("termination", "verdict", "counted", "charged"),
    [
        (None, None, None, False),
        (None, False, "failure_rate", False),
        (None, True, "success_rate", False),
        ("failure", None, "failure_rate", True),
        ("failure", True, "success_rate", False),
        ("success", None, "success_rate", False),
        ("success", False, "failure_rate", True),
    ],
)
def test_an_end_is_charged_only_as_a_declared_failure(termination, verdict, counted, charged):
    config = task("Exit", arguments={"verdict": verdict}, termination=termination)
    system = system_of(config)
    metrics = summarise(system, recorded(system, 16))
    assert metrics["termination_rate"] > 0
    for name in ("success_rate", "failure_rate"):
        assert metrics[name] == metrics["termination_rate"] * (name == counted)
    algorithm, batches = learner(config, "episodes=16")
    rollout = algorithm.read(next(batches))
    after = algorithm.horizon.end_value(rollout, 1.0)[rollout.terminated]
    assert len(after) and ((after > 0) if charged else (after == 0)).all()


@pytest.mark.slow
def test_by_default_a_goal_that_ends_the_episode_is_sought():
    run = ["iterations=30", "episodes=16", "risk=0.5", "evaluation.final_episodes=32"]
    lengths = [
        epi_lightning.fit(task("Exit", termination=it), run)["metrics"]["episode_steps"]
        for it in (None, "failure")
    ]
    assert lengths[0] < 3 and lengths[1] > 10  # at full speed it takes 2.2 steps on average


@pytest.mark.parametrize("algorithm", ["epi", "sac_lag", "epi_printed"])
def test_the_default_budget_does_not_grow_with_the_length_of_episodes(algorithm):
    def budget(steps, *overrides):
        config = load_config(
            task(arguments={"steps": steps}), [f"algorithm={algorithm}", *overrides]
        )
        return config.iterations, config.episodes

    iterations, episodes = budget(100)
    assert budget(12) == budget(5000, "task.training_steps=100") == (iterations, episodes)
    for steps in (150, 999, 10_000):
        assert 0.8 < np.prod(budget(steps)) * steps / (100 * iterations * episodes) <= 1
    assert budget(10_000, "episodes=50", "iterations=7") == (7, 50)


def children():
    """But for multiprocessing's own trackers, which end with this process."""
    found = psutil.Process().children()
    return {it for it in found if "resource_tracker" not in " ".join(it.cmdline())}


def test_workers_change_no_result_and_end_with_their_task():
    config, before = load_config(task(arguments={"edge": 1.0})).task, children()
    alone, shared = build_system(config, 1), build_system(config, 2)
    np.testing.assert_array_equal(recorded(alone, 5).physics, recorded(shared, 5).physics)
    assert len(children() - before) == 1
    del shared
    gc.collect()
    assert not children() - before


@pytest.mark.parametrize(("fault", "words"), [("raise", "IndexError.*line"), ("exit", "code 7")])
def test_a_workers_failure_is_reported(fault, words):
    before = children()
    system = build_system(load_config(task(arguments={"fault": fault})).task, 2)
    physics, action = system.start(2, np.random.default_rng(0)), np.zeros((2, 1, 2))
    action[1] = 1  # the second copy is the worker's
    with pytest.raises(epi_lightning.EpiError, match=words):
        advance(system, physics, action, 0.1)
    assert not children() - before


def test_an_environment_that_only_this_process_knows_is_stepped_here():
    gymnasium.register("OnlyHere-v0", SMALL["Walk"], max_episode_steps=3)
    system = build_system(load_config(task("OnlyHere-v0")).task, 2)
    assert recorded(system, 4).truncated[2].all()


SPLIT = task(arguments={"edge": 1.0, "steps": 20}, agents=[[1], [0]], training_steps=8)


@pytest.mark.parametrize("algorithm", ALL_ALGORITHMS)
def test_every_algorithm_trains(algorithm):
    summary = tiny_fit(SPLIT, f"algorithm.name={algorithm}", "iterations=2")
    assert (summary["skipped_iterations"], summary["frames"]) == (0, 2 * 4 * 8)


@pytest.mark.slow
def test_resuming_is_exact_whatever_was_validated_and_by_how_many_processes():
    before = children()
    whole = tiny_fit(SPLIT, "physics_threads=2", "evaluation.every=3")
    assert not children() - before
    part = tiny_fit(SPLIT, "trainer.max_steps=1", "evaluation.every=1", "evaluation.episodes=7")
    rest = epi_lightning.fit(ckpt_path=part["checkpoint"])
    learned = [
        {name: it for name, it in learned_state(run["checkpoint"]).items() if name[:4] != "/run"}
        for run in (whole, rest)
    ]
    assert not differences(*learned)
    assert (
        whole["metrics"] == rest["metrics"] == epi_lightning.evaluate(rest["run_dir"], episodes=2)
    )


@pytest.mark.parametrize(("algorithm", "cut"), [("epi", (2, 201)), ("penalty", (1, 403))])
def test_most_batches_of_long_episodes_are_the_openings_of_more(algorithm, cut):
    _, batches = learner(task(arguments={"steps": 403}), f"algorithm={algorithm}", "episodes=1")
    assert [next(batches).shape for _ in range(2)] == [(1, 403), cut]


@pytest.mark.slow
def test_resuming_is_exact_in_a_batch_of_openings(monkeypatch):
    monkeypatch.setattr("epi_lightning.training.collection._episode_choice._OPENING", 7)
    config, brief = task(arguments={"steps": 13}), ("episodes=2", "algorithm.replay_iterations=2")
    part = tiny_fit(config, *brief, "trainer.max_steps=1")
    runs = tiny_fit(config, *brief), epi_lightning.fit(ckpt_path=part["checkpoint"])
    whole, rest = (learned_state(run["checkpoint"]) for run in runs)
    assert not [name for name in differences(whole, rest) if name[:4] != "/run"]


@pytest.mark.slow
def test_two_ranks_train_and_the_other_verbs_work():
    run = tiny_fit(SPLIT, "trainer.devices=2", "iterations=2")
    assert run["frames"] == 2 * 2 * 4 * 8
    assert epi_lightning.rollout(run["run_dir"])["state"].shape[-1] == 2
    assert epi_lightning.render(run["run_dir"], "paths.png").stat().st_size
    assert Image.open(epi_lightning.render(run["run_dir"], "walk.gif")).n_frames > 1


def test_pictures_are_the_environments_own():
    system = system_of(task(clock={"dt": 0.2}))
    record = recorded(system, 1)
    shades = [picture[0, 0, 0] for picture in system.pictures(record, np.arange(7) * 0.2)]
    assert shades == (100 + 10 * system.state(record.physics)[:, 0, 0]).astype(int).tolist()


@pytest.mark.parametrize("name", ["mpe2_spread", "mamujoco_cheetah"])
def test_the_examples_train(name):
    summary = tiny_fit(
        f"examples/{name}", "iterations=1", "task.clock.duration=1", "physics_threads=1"
    )
    assert summary["metrics"]["return"] == -summary["metrics"]["cost"] != 0


def test_a_type_without_a_module_does_not_stop_the_search_for_generators():
    class Nameless(type):
        @property
        def __module__(cls):
            raise AttributeError("__module__")  # as SWIG's types do

    owner = Nameless("Body", (), {})()
    owner.rng = np.random.default_rng(0)
    assert own_generators(owner) == [owner.rng.bit_generator]


def test_an_episode_that_the_batch_cuts_off_is_valued_by_the_critic():
    algorithm, batches = learner(task("Exit"), "episodes=16", "algorithm.horizon=2")
    rollout = algorithm.read(next(batches))
    cut_off = rollout.last[:-1].any(0) & ~rollout.terminated[-1]
    critic = algorithm.critics(rollout.next_state[-1, cut_off])[:, 0]
    assert len(critic) and torch.allclose(
        algorithm.evaluation.values(rollout, 0.0).later[-1, cut_off, 0], critic
    )


def test_a_missing_box2d_names_its_extra(monkeypatch):
    for name in [it for it in sys.modules if it.startswith("gymnasium.envs.box2d")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "Box2D", None)
    with pytest.raises(epi_lightning.EpiError, match=r"\[box2d\]"):
        build_system(load_config("stock/lunar_lander").task)
