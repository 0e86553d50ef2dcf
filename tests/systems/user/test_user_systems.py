import shutil
from pathlib import Path

import mujoco
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, advance, learner, system_of, tiny_fit

import epi_lightning
from epi_lightning.cli._main import main

CART = """
import numpy, torch
from epi_lightning import ODESystem

class Sound(ODESystem):
    action_sizes = (1,)
    def start(self, n, generator): return 0.1 * torch.rand(n, 2, generator=generator)
    def f(self, x, u): return torch.stack([x[:, 1], u[:, 0]], -1)
    def l(self, x, u): return (x[:, 0] - 1).square()
    def c(self, x): return x[:, 0] - 0.5

class Cart(Sound):
    {change}
"""


def cart(change="pass"):
    Path("cart.py").write_text(CART.format(change=change))
    return {"task": {"name": "cart.py:Cart"}}


def problems(config):
    return {
        (f["level"], f["topic"]): f["message"]
        for f in epi_lightning.check(config)
        if f["level"] != "ok"
    }


@pytest.mark.parametrize(
    "config",
    ["examples/pendulums", "examples/arm", "mpe_corridor", "mpe_predator_prey", "oscillator"],
)
def test_sound_systems_pass_the_check(config):
    assert not problems(config)


@pytest.mark.parametrize(
    ("change", "level", "topic", "words"),
    [
        ("def f(self, x, u): return x.T", "error", "shapes", "Cart.f returned shape [2, 61]"),
        ("def l(self, x, u): return x", "error", "shapes", "Cart.l returned shape [61, 2]"),
        ("def c(self, x): return x[:, 5]", "error", "definition", "cart.py, line 13"),
        ("def l(self, x, u): pass", "error", "definition", "must return a tensor"),
        ("action_sizes = 2", "error", "definition", "number of controls"),
        ("def l(self, x, u): return x[:, 0].sqrt()", "error", "finite values", "the cost l"),
        ("def c(self, x): return x[:, 0] - 0.05", "error", "start", "already unsafe"),
        ("def c(self, x): return 0.5 - x[:, 0]", "error", "sign", "wrong sign"),
        ("def c(self, x): return x[:, 0] - 500", "warning", "binding", "never binds"),
        ("def c(self, x): return {'a': -1, 'b': 1 - x[:, 0]}", "error", "sign", "(b is"),
        ("def terminated(self, x): return x[:, 0] < 9", "error", "ends", "first decision"),
        ("def f(self, x, u): return (x - 1).sqrt()", "error", "finite values", "diverged in 128"),
        (
            "def start(self, n, generator): return [-1e6 * torch.arange(n), 0]",
            "warning",
            "precision",
            "x[0] moves",
        ),
        ("def f(self, x, u): return u + torch.randn_like(x)", "error", "splitting", "no memory"),
        (
            "def start(self, n, generator): return 0.1 * torch.rand(n, 2)",
            "warning",
            "seeding",
            "generator",
        ),
    ],
)
def test_the_check_explains_each_mistake(change, level, topic, words):
    assert words in problems(cart(change))[level, topic]


def test_a_rough_update_depends_on_how_an_interval_is_split():
    rough = {"task": {"name": "oscillator", "integrator": "euler"}}
    assert "task.integrator=exact" in problems(rough)["error", "splitting"]


def test_the_checks_exit_code(capsys):
    Path("cart.yaml").write_text("task: cart.py:Cart")
    for change, code in (("pass", 0), ("def c(self, x): return 0.5 - x[:, 0]", 1)):
        cart(change)
        assert main(["check", "--config", "cart.yaml"]) == code
    assert "wrong sign" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cart.py:Kart", "Did you mean 'Cart'"),
        ("cart.py", "must end with the class"),
        ("absent.py:A", "no file"),
        ("pathlib:Path", "must subclass"),
    ],
)
def test_a_system_that_cannot_be_found(name, message):
    cart()
    with pytest.raises(epi_lightning.EpiError, match=message):
        tiny_fit({"task": name})
    assert not Path("runs").exists()


def test_an_ode_matches_scipy_and_is_watched_across_the_interval():
    system, start, action = (
        system_of("examples/pendulums"),
        [-0.6, 0.5, 0.0, 0.0],
        np.array([0.2, -0.1]),
    )

    def rate(_, y):
        cost = 500 * (y[:2] @ y[:2] + 0.4 * action @ action)
        return [*y[2:4], *(-9.81 * np.sin(y[:2]) - 0.1 * y[2:4] + 5 * action), cost]

    path = solve_ivp(
        rate, (0, 2), [*start, 0], t_eval=np.linspace(0, 2, 4000), rtol=1e-10, atol=1e-10
    ).y
    outcome = advance(system, np.array([start]), action[None, :, None], 2.0)
    np.testing.assert_allclose(outcome.physics[0], path[:4, -1], atol=1e-4)
    assert outcome.cost_rate[0] == pytest.approx(path[4, -1] / 2, rel=1e-4)
    assert outcome.constraint[0, 0] == pytest.approx(
        (np.sin(path[0]) - np.sin(path[1])).max() - 0.1, abs=2e-4
    )
    assert outcome.constraint_at_end[0, 0] < 0 < outcome.constraint[0, 0]


def test_an_mjcf_model_matches_plain_mujoco():
    system, model = (
        system_of("examples/arm"),
        mujoco.MjModel.from_xml_path(str(ROOT / "conf/examples/arm.xml")),
    )
    physics, data = system.start(1, np.random.default_rng(0)), mujoco.MjData(model)
    data.qpos, data.ctrl, overlaps = physics[0, 1:3], [1.0, 0.3], []
    for _ in range(120):
        mujoco.mj_step(model, data)
        mujoco.mj_kinematics(model, data)
        overlaps.append(0.13 - np.linalg.norm(data.site("hand").xpos - data.geom("post").xpos))
    outcome = advance(system, physics, np.array([[[1.0], [0.3]]]), 1.2)
    np.testing.assert_allclose(outcome.physics[0, 1:3], data.qpos, atol=1e-9)
    assert outcome.constraint[0, 0] == pytest.approx(max(overlaps), abs=1e-6)
    assert overlaps[-1] < 0 < max(overlaps)


def test_a_misnamed_joint_gets_the_nearest():
    shutil.copytree(ROOT / "conf" / "examples", "mine")
    Path("mine/arm.py").write_text(Path("mine/arm.py").read_text().replace('"elbow"', '"elbo"'))
    assert "Did you mean 'elbow'" in problems("mine/arm.yaml")["error", "definition"]


@pytest.mark.parametrize(
    "change",
    [
        "def c(self, x): return numpy.asarray(x)[:, 0] - 0.5",
        "def c(self, x): return x.detach()[:, 0] - 0.5",
    ],
)
def test_a_constraint_without_a_gradient_is_learned(change):
    budget = (
        "episodes=32",
        "task.clock.steps=50",
        "algorithm.minibatch=128",
        "algorithm.cost_steps=100",
    )
    algorithm, batches = learner(cart(change), *budget)
    for batch in batches:
        algorithm.training_step(batch)
    _, gradient = algorithm.models.constraint.with_gradient(batch["state"].flatten(0, 1))
    np.testing.assert_allclose(gradient[:, 0].median(0).values, [1, 0], atol=0.1)


def test_a_system_by_module_name_with_terminations(monkeypatch):
    cart("def terminated(self, x): return x[:, 1].abs() > 0.15")
    Path("cart.py").rename("my_cart_module.py")
    summary = tiny_fit({"task": "my_cart_module:Cart"})
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert epi_lightning.evaluate(summary["checkpoint"], episodes=2) == summary["metrics"]


def test_a_policy_loads_after_its_systems_file_is_gone():
    checkpoint = tiny_fit(cart())["checkpoint"]
    Path("cart.py").unlink()
    assert epi_lightning.load_policy(checkpoint).used.shape == (1, 1)
    with pytest.raises(epi_lightning.EpiError, match=r"no file .*cart\.py"):
        epi_lightning.evaluate(checkpoint)


def test_the_system_in_the_docs_is_sound_and_trains():
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for language, name in (("python", "room.py"), ("yaml", "room.yaml")):
        text = page.split(f"```{language}\n")[1].partition("```")[0]
        Path(name).write_text(text, encoding="utf-8")
    assert not problems("room.yaml")
    summary = tiny_fit("room.yaml")
    assert summary["skipped_iterations"] == 0
    assert [entry["name"] for entry in summary["metrics"]["constraints"]] == ["cold", "hot"]


def test_episodes_that_end_at_once_are_counted_as_they_ran():
    """Each end restarts its episode, so every frame of a batch is a real first step."""
    config = cart("def terminated(self, x): return x[:, 0] < 9")
    batch = next(learner(config)[1])
    assert not batch["step"].any() and len(batch["state"][..., 0].unique()) == batch.numel()
    summary = tiny_fit(config)
    assert summary["frames"] == 3 * batch.numel() and summary["metrics"]["termination_rate"] == 1
