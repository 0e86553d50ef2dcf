"""Teams of like agents: their networks, their costates, and every verb at another size."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch
from exported import export
from PIL import Image
from support import (
    ROOT,
    TESTS,
    differences,
    learned_state,
    learner,
    manual_code,
    system_of,
    tiny_fit,
)

import epi_lightning as epi
from epi_lightning._errors import ConfigError, EpiError
from epi_lightning.algorithms.value_gradient._feedback import feedback
from epi_lightning.epigraph._costates import return_stage
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.training.checkpoints._stored_policy import stored_policy

SMALL = "task.agents=6", "task.seconds_per_metre=0.3"
DRONES = (ROOT / "conf" / "examples" / "drones.py").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("teams")
    return {
        name: tiny_fit(name, *SMALL, f"run_dir={folder / name[-5:]}")["run_dir"]
        for name in ("swarm", "examples/drones")
    }


def observations(config, agents=30):
    team = system_of(config, f"task.agents={agents}", "task.density=8")
    return team.sense(team.start(2, np.random.default_rng(0)))[1]


@pytest.mark.slow
def test_the_actor_has_no_order_of_slots_or_agents_and_no_team_size(runs):
    policy, seen, dt = (
        epi.load_policy(runs["swarm"]),
        observations("swarm"),
        torch.tensor([0.01, 0.05]),
    )
    slots = seen[..., 4:].unflatten(-1, (6, 5))[:, :, [3, 5, 0, 2, 1, 4]].flatten(-2)
    action = policy(seen, dt)
    assert action.shape == (2, 30, 2)
    torch.testing.assert_close(policy(torch.cat([seen[..., :4], slots], -1), dt), action)
    torch.testing.assert_close(policy(seen[:, [7, 2]], dt), action[:, [7, 2]])
    assert torch.equal(stored_policy(Checkpoint.open(runs["swarm"]))(seen, dt), action)
    alone = torch.cat([seen[..., :4], 0 * slots], -1)
    assert (policy(alone, dt) - action).abs().max() > 1e-4


def test_a_stored_team_gives_the_actions_that_it_gave():
    folder = TESTS / "fixtures" / "team"
    stored = torch.load(folder / "actions.pt", weights_only=True)
    found = epi.load_policy(folder / "last.ckpt")(stored["observation"], stored["dt"])
    torch.testing.assert_close(found, stored["action"], atol=1e-6, rtol=1e-5)


def test_costates_between_neighbours_are_the_whole_teams_gradient():
    """Where everybody sees everybody, nothing is cut off, and autograd must agree."""
    algorithm, batches = learner(
        "swarm",
        *("task.agents=4", "task.sensing_radius=9", "task.max_speed=99", "task.gain=40"),
        *("algorithm.dynamics=known", "algorithm.noise_start=0.3", "episodes=2"),
    )
    torch.manual_seed(0)
    torch.nn.init.normal_(algorithm.policy.network.layers[-1].weight, std=0.1)
    rollout, models = algorithm.read(next(batches)), algorithm.models
    assert (rollout.neighbours[0] != rollout.neighbours[-1]).any() and (
        rollout.neighbours < -1
    ).any()
    stage = return_stage(
        *models.cost_gradients(rollout, 0.5), rollout.dt, torch.ones_like(rollout.dt)
    )
    unit, trace = algorithm.state_spread.size, ~rollout.last[..., None] * 1.0
    _, by_action = models.costates(
        rollout,
        stage,
        0 * stage.by_state[rollout.last],
        trace,
        feedback(rollout, algorithm.task, algorithm.policy, algorithm.known.observe, 1.0),
        1e9 / unit[None],
        unit,
    )
    found = models.by_own_action(rollout, by_action[:, :, 0]) * rollout.dt[..., None]

    nudge = torch.zeros_like(rollout.action, requires_grad=True)
    own, total = rollout.state[0, :, :7], 0
    for step, dt in enumerate(rollout.dt[..., None]):
        index, stored = rollout.neighbours[step], rollout.state[step, :, 7:].unflatten(-1, (6, 7))
        others = own[index.clamp(min=0)].where(index[..., None] >= 0, stored)
        seen = algorithm.known.observe(torch.cat([own, others.flatten(1)], -1))
        mean = algorithm.policy.mean(algorithm.policy.features(seen, dt))[:, 0]
        action = rollout.action[step]
        push = 40 * (action + (mean - mean.detach()) * (action.abs() < 1) + nudge[step])
        moved = own[:, 2:4] * dt + push * dt**2 / 2
        after = own + torch.cat([moved, push * dt, -moved, 0 * dt], -1)
        total, own = total + (dt[:, 0] * ((own + after) / 2)[:, 4:6].norm(dim=-1)).sum(), after
    torch.testing.assert_close(own, rollout.next_state[-1, :, :7], atol=1e-4, rtol=1e-4)
    (wanted,) = torch.autograd.grad(total, nudge)
    torch.testing.assert_close(found, wanted, atol=1e-4 * float(wanted.abs().max()), rtol=1e-4)


def test_a_rows_state_gives_its_observation_and_its_constraint():
    algorithm, batches = learner("swarm")
    rollout = algorithm.read(next(batches))
    torch.testing.assert_close(algorithm.known.observe(rollout.state), rollout.observation)
    torch.testing.assert_close(
        algorithm.known.constraint(rollout.state), rollout.constraint_at_start
    )


def test_the_critics_gradient_is_their_slope_and_slots_have_no_order():
    algorithm, batches = learner("swarm")
    algorithm.training_step(batch := next(batches))
    critics, state = algorithm.critics.double(), batch["state"][:, -1].double()
    value, gradient = critics.with_gradient(state)
    step = 1e-6 * torch.randn(state.shape, generator=torch.Generator().manual_seed(0)).double()
    change = (critics(state + step) - critics(state - step)) / 2
    assert change.abs().max() > 1e-9
    torch.testing.assert_close((gradient * step[:, None]).sum(-1), change, atol=1e-13, rtol=1e-5)
    shuffled = state.unflatten(-1, (7, 7))[:, [0, 4, 6, 1, 3, 2, 5]].flatten(1)
    torch.testing.assert_close(critics(shuffled), value)


@pytest.mark.parametrize("name", ["mappo_lag", "macpo", "penalty"])
def test_baselines_learn_one_actor_for_any_size(name, tmp_path):
    summary = tiny_fit("swarm", *SMALL, f"algorithm.name={name}", f"run_dir={tmp_path}")
    assert summary["skipped_iterations"] == 0
    assert len(epi.evaluate(tmp_path, ["task.agents=9"], episodes=1)["constraints"]) == 9


@pytest.mark.parametrize(
    "override", ["algorithm.name=sac_lag", "algorithm.scout=true", "algorithm.constraint=learned"]
)
def test_what_has_no_form_for_a_team_is_refused(override):
    with pytest.raises(ConfigError, match=r"team|like agents"):
        epi.build("swarm", [override])


def test_a_resumed_team_ends_bit_for_bit_the_same(runs, tmp_path):
    tiny_fit("swarm", *SMALL, f"run_dir={tmp_path}", "trainer.max_steps=1")
    ends = epi.fit(ckpt_path=tmp_path)["checkpoint"], f"{runs['swarm']}/checkpoints/last.ckpt"
    assert differences(*map(learned_state, ends)) == []


@pytest.mark.parametrize("config", ["swarm", "examples/drones"])
def test_the_verbs_take_another_size(runs, config, tmp_path):
    run, larger = runs[config], ["task.agents=40", "task.seconds_per_metre=0.1"]
    metrics = epi.evaluate(run, larger)
    assert metrics["episodes"] == 51 and 0.9 < metrics["safe_agents"] <= 1
    assert epi.rollout(run, larger)["constraint"].shape[-1] == 40
    for name in ("team.png", "team.gif"):
        assert (
            len(Image.open(epi.render(run, tmp_path / name, larger)).convert("RGB").getcolors(9999))
            > 2
        )
    result = epi.verify(run, larger, episodes=3, search=0, margins=False, jobs=1)
    assert result["agents"] == 120 and [it["name"] for it in result["constraints"]] == ["c"]
    with pytest.raises(EpiError, match="does not fit"):
        epi.evaluate(run, ["task.slots=5"])


def test_a_teams_worst_case_is_replayed(runs, caplog):
    brief = ["task.agents=3", "task.seconds_per_metre=0.1"]
    worst = epi.verify(runs["swarm"], brief, episodes=2, search=500, margins=False, jobs=1)[
        "worst_case"
    ]
    again = epi.rollout(runs["swarm"], replay=worst["file"])
    assert -again["constraint"].max() == worst["clearance"] and "differs" not in caplog.text


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("config", ["swarm", "examples/drones"])
def test_an_export_is_one_agents_controller(runs, config, tmp_path):
    seen, dt = observations(config)[0], torch.full((30,), 0.04)
    wanted = epi.load_policy(runs[config])(seen[:, None], dt)[:, 0]
    if config == "swarm":
        program = torch.export.load(export(runs[config], tmp_path / "agent.pt2")).module()
        torch.testing.assert_close(program(seen, dt), wanted)
    source, library = export(runs[config], tmp_path / "agent.c"), tmp_path / "agent.so"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    found, act = torch.zeros_like(wanted), ctypes.CDLL(str(library)).agent_action
    for row, action in zip(seen, found, strict=True):
        pointers = [ctypes.c_void_p(it.data_ptr()) for it in (row, action)]
        assert act(pointers[0], ctypes.c_float(0.04), pointers[1]) == 0
    torch.testing.assert_close(found, wanted, atol=1e-6, rtol=1e-4)


def test_the_manual_shows_the_shipped_example_and_it_passes_its_check():
    assert manual_code("swarm.md")[-1] in DRONES
    assert {it["level"] for it in epi.check("examples/drones", ["task.agents=8"])} == {"ok"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sensing_radius = 0.7", "", "Drone.sensing_radius must be above 0"),
        ("sensing_radius = 0.7", "sensing_radius = 0.1", "see each other before they touch"),
        ("((-6, 6), (-6, 6), (4, 16))", "(-6, 6)", "a (low, high) for each control"),
        ("9.81]), -v]", "9.81])]", "Drone.f returned shape [23, 6]"),
        (
            "0.2 - (y[:, :3] - x[:, :3])",
            "0.2 - (y - x)[:, :3].detach()",
            "Drone.c must be a distance",
        ),
        ("return x[:, 6:].norm(dim=1)\n", "return x[:, 99]\n", "Drone.l raised IndexError"),
        ("epi.TeamSystem", "object", "must subclass epi_lightning.TeamSystem"),
    ],
)
def test_a_mistake_in_a_users_team_is_named(old, new, message, tmp_path):
    assert old in DRONES
    (tmp_path / "mine.py").write_text(DRONES.replace(old, new), encoding="utf-8")
    (finding,) = epi.check({"task": {"name": "team", "system": f"{tmp_path}/mine.py:Drone"}})
    assert finding["level"] == "error" and message in finding["message"]
