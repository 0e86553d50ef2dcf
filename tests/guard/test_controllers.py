"""A controller of the user's own: alone, beside a policy, and as a start."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from guarded_plants import CLOCK, PI, Cart, OneByOne
from scipy.integrate import solve_ivp
from scipy.stats import ttest_rel
from support import ROOT, barely_trained, system_of, tiny_build

import epi_lightning as epi
from epi_lightning.certificate._risk import risk_of
from epi_lightning.cli._main import main
from epi_lightning.config.plugins._classes import controller_name
from epi_lightning.systems.controllers._controller import InService, UserController
from epi_lightning.tasks._settings import open_config
from epi_lightning.training._evaluate import run_episodes
from epi_lightning.training._imitation import Recalling

CONFIG = {"task": {"name": Cart, "clock": CLOCK}}
FILE = Path(__file__).with_name("guarded_plants.py")


@pytest.fixture(scope="module")
def cart():
    return system_of(CONFIG)


def alone(controller, system):
    return InService(UserController(controller_name(controller), system))


def test_a_controller_costs_what_scipy_finds():
    fixed = type("Fixed", (Cart,), {"start_bounds": [(-1, -1), (0, 0)]})
    config = {"task": {"name": fixed, "clock": {"dt": 0.25, "duration": 3}}}
    metrics = epi.evaluate(PI(2.0), config=config, episodes=3)
    y, integral, peak = np.array([-1.0, 0, 0]), 0.0, -1.0
    for _ in range(12):
        integral -= 0.25 * y[0]
        u = -2 * y[0] + 0.5 * integral
        path = solve_ivp(
            lambda _, y, u=u: [y[1], u - y[1], y[0] ** 2 + 0.01 * u**2], (0, 0.25), y, max_step=0.01
        ).y
        y, peak = path[:, -1], max(peak, path[0].max())
    assert metrics["cost"] == pytest.approx(y[2], rel=1e-4)
    assert metrics["constraints"][0]["worst"] == pytest.approx(peak - 0.2, abs=1e-3)


class Forgetful(PI):
    total = 0.0

    def step(self, obs, dt, memory=None):
        self.total = self.total + obs[:, 0, 0]
        return self.total, None


def giving(result):
    return type("Odd", (), {"step": lambda self, obs, dt, memory=None: result(obs)})


def beside_a_rare_row(obs):
    is_there = ((1000 * obs[..., 0]) % 1 < 0.002).any()
    return 0 * obs[..., :1] + 0.5 * is_there, None


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (Forgetful, "None must start an episode"),
        (giving(lambda obs: (obs[..., 1].norm() * obs[..., :1], None)), "alone than in a batch"),
        (giving(beside_a_rare_row), "alone than in a batch"),
        (giving(lambda obs: obs[..., :1]), "must return a pair"),
        (giving(lambda obs: (obs, None)), r"here \[8, 1, 1\].*They are \[8, 1, 2\]"),
        (giving(lambda obs: (float(obs), None)), r"Odd.step, given tensors of \[8, 1, 2\].*line"),
        (Cart, "Cart is no controller"),
        ("guarded_plants:PI_at_0123456789ab", "object of another Python process"),
    ],
)
def test_a_faulty_controller_is_refused_with_the_cause(controller, words, cart):
    with pytest.raises(epi.EpiError, match=words):
        alone(controller, cart)


def test_a_control_past_its_bounds_is_a_violation(cart):
    record = run_episodes(
        cart, alone(giving(lambda obs: (0 * obs[:, 0, 0] - 2.1, None)), cart), 4, 0
    )
    assert record.out_of_bounds.all() and record.violated.all()


def test_an_object_is_named_by_its_tuning():
    names = [controller_name(PI(gain)) for gain in (1.0, 1.0, 2.0, *torch.ones(2, 1))]
    assert names[0] == names[1] != names[2] and names[3] == names[4]


def test_an_object_that_was_retuned_is_not_taken_for_the_one_that_was_given(cart):
    name = controller_name(controller := PI(1.5))
    assert UserController(name, cart).described == "PI (gain=1.5)"
    controller.gain = 9.0
    with pytest.raises(epi.EpiError, match="has changed since it was given"):
        UserController(name, cart)


def test_a_helper_that_was_edited_after_its_import_is_refused(cart, monkeypatch):
    Path("lib").mkdir()
    monkeypatch.syspath_prepend("lib")
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    Path("lib/tuning_of_own.py").write_text("GAIN = 1")
    step = "class Own:\n  def step(self, obs, dt, memory=None): return -GAIN * obs[..., :1], None"
    Path("own.py").write_text(f"FOLDER = 'lib'\nfrom tuning_of_own import GAIN\n{step}")
    alone("own.py:Own", cart)
    Path("lib/tuning_of_own.py").write_text("GAIN = 20")
    with pytest.raises(epi.EpiError, match=r"tuning_of_own\.py has changed"):
        alone("own.py:Own", cart)


def test_a_controller_that_loops_over_episodes_gets_the_default_risk_that_it_can_afford():
    config, system = open_config("plants/van_der_pol")
    shipped = ROOT / "conf" / "examples"
    for name, risk in ((PI, 1e-5), (OneByOne, 1e-3), (f"{shipped}/mpc.py:MPC", 1e-3)):
        assert risk_of(config, system, alone(name, system).controller) == risk


@pytest.mark.slow
def test_verify_certifies_a_safe_controller_and_refutes_another(capsys):
    Path("cart.yaml").write_text(json.dumps({"task": {"name": f"{FILE}:Cart", "clock": CLOCK}}))
    quick = ["--config", "cart.yaml", "--risk", "0.02", "--search", "0", "--no_margins"]
    assert main(["verify", f"{FILE}:OneByOne", *quick, "--jobs", "1"]) == 0
    assert "It is for OneByOne" in capsys.readouterr().out
    refuted = epi.verify(PI(), config="cart.yaml", risk=0.02, search=500, jobs=1)
    assert refuted["violations"] and refuted["worst_case"]["violated"]
    assert Path(refuted["file"]) == Path("runs/PI/verification/PI.json").resolve()
    again = epi.verify(PI(0.3), config="cart.yaml", risk=0.02, search=0, margins=False, jobs=1)
    assert again["attempt"] == 1  # another tuning is another controller
    with pytest.raises(epi.EpiError, match="needs the config"):
        epi.evaluate(PI())


@pytest.mark.slow
def test_against_pairs_the_episodes_and_the_report_draws_them(cart, capsys):
    run = barely_trained(CONFIG, "run_dir=run")["run_dir"]
    found = epi.evaluate(run, against=PI(), episodes=30, seed=3)["against"]
    pair = epi.load_policy(run), alone(PI(), cart)
    ours, theirs = (run_episodes(cart, it, 30, 3) for it in pair)
    wanted = ttest_rel(ours.cost, theirs.cost).confidence_interval()
    np.testing.assert_allclose(found["cost_difference_interval"], wanted, 1e-4)
    assert found["violating"]["controller"] == theirs.violated.any(0).sum() > 0
    assert main(["evaluate", run, "--against", f"{FILE}:OneByOne"]) == 0
    assert "95% interval" in capsys.readouterr().out.split("On the same 100 episodes")[1]
    page = epi.report(run, "report").read_text()
    assert "PI dotted in black" in page and "against OneByOne" in page


@pytest.mark.slow
def test_init_from_copies_a_controller(cart):
    model, _ = tiny_build(CONFIG, f"init_from={FILE}:PI", "algorithm.memory=true")
    pair = model.policy, alone(PI(), cart)
    copy, original = (run_episodes(cart, it, 50, 0).action for it in pair)
    assert np.abs(copy - original).mean() < 0.05 * original.std()
    # Training goes back to the copy only if it has made something far worse of it.
    model.progress, copied = 0.6, model.policy.state_dict()
    Recalling(cart, copied).on_train_batch_end(None, model)
    assert not model.scouted
    recalling = Recalling(cart, copied)
    model.policy.network.layers[-1].bias.data -= 1
    recalling.on_train_batch_end(None, model)
    assert model.scouted
    assert np.array_equal(run_episodes(cart, model.policy, 50, 0).action, copy)
