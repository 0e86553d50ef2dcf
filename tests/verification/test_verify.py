import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import TESTS, tiny_fit

import epi_lightning
from epi_lightning.certificate._bound import Plan, episodes_needed, risk_bound
from epi_lightning.certificate._counts import count_violations
from epi_lightning.cli._main import main
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification._verify import verify
from epi_lightning.verification.search._draws import Tape, TapedGenerator, TapedTorch
from epi_lightning.verification.trials._ladders import planned_margins
from epi_lightning.verification.trials._margins import measure_margins
from epi_lightning.verification.trials._trials import Subject
from epi_lightning.verification.trials._workers import Workers

PLANTED = Path(__file__).with_name("planted.py")
ONE_STEP = {"task.clock.intervals": [0.01]}
ALONE = {"risk": 1e-3, "search": 0, "margins": False, "jobs": 1}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """A checkpoint of a class in planted.py."""
    runs = {}

    def get(name):
        if name not in runs:
            config = {"task": {"name": f"{PLANTED}:{name}"}}
            folder = tmp_path_factory.mktemp(name) / "run"
            clock = "task.clock.low=0.01", "task.clock.high=0.02", "task.clock.steps=4"
            runs[name] = tiny_fit(config, "iterations=1", *clock, f"run_dir={folder}")["checkpoint"]
        return runs[name]

    return get


def at_risk(risk):
    return ONE_STEP | {"task.arguments.risk": risk}


@given(st.floats(1e-7, 0.5), st.floats(0.5, 0.9999), st.integers(0, 30))
def test_the_bound_is_the_exact_one_and_the_episodes_the_fewest(risk, confidence, violations):
    count = episodes_needed(risk, confidence)
    assert risk_bound(0, count, confidence) <= risk < risk_bound(0, count - 1, confidence)
    bound = risk_bound(violations, count + violations, confidence)
    chance = scipy.stats.binom.cdf(violations, count + violations, bound)
    assert chance == pytest.approx(1 - confidence, rel=1e-5)


@pytest.mark.slow
def test_the_bound_covers_a_known_risk_as_often_as_it_claims(planted):
    risk, count, repeats = 0.05, 200, 400
    with Workers(Subject(Checkpoint.open(planted("Still")), at_risk(risk)), 1) as workers:
        plans = (Plan.of(risk, 0.8, count, seed) for seed in range(repeats))
        results = [count_violations(workers, plan)[0] for plan in plans]
    missed = sum(risk_bound(result["violations"], count, 0.8) < risk for result in results)
    counts = scipy.stats.binom(count, risk)
    exact = counts.cdf(counts.ppf(0.2) - 1)
    assert exact <= 0.2 and scipy.stats.binomtest(missed, repeats, exact).pvalue > 0.01
    violations = sum(result["violations"] for result in results)
    assert scipy.stats.binomtest(violations, repeats * count, risk).pvalue > 0.01


@pytest.mark.slow
def test_the_command_exits_with_0_only_if_the_bound_is_met(planted, capsys):
    words = ["verify", planted("Still"), "--search", "0", "--no_margins", "--jobs", "1"]
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["risk"] == 0.5  # the run's own
    words += ["--risk", "1e-3"]
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["episodes"], result["violations"], result["certified"]) == (2995, 0, True)
    assert 0 < result["constraints"][0]["least_clearance"] < 0.005
    assert json.loads(Path(result["file"]).read_text())["risk_bound"] == result["risk_bound"]
    assert main([*words, "task.arguments.risk=0.01"]) == 1
    assert "NOT certified" in capsys.readouterr().out
    assert main([*words, "--episodes", "1e2"]) == 1
    assert "needs at least 2,995 episodes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0}, "between 0 and 1"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"risk": float("nan")}, "between 0 and 1"),
        ({"episodes": 2.5}, "whole number"),
        ({"search": 10}, "500 or more"),
        ({"seed": -1}, "0 or more"),
        ({"vary": "task.arguments.rsk"}, "Did you mean 'task.arguments.risk'"),
        ({"vary": "task.noise.variance"}, "say how far"),
        ({"vary": "task.noise.variance=much"}, "towards 'much'"),
        ({"overrides": ["iterations=3"]}, "task.. only"),
    ],
)
def test_bad_requests_are_named(planted, options, message):
    with pytest.raises(epi_lightning.EpiError, match=message):
        verify(planted("Still"), **options)


@pytest.mark.slow
def test_a_diverged_episode_is_never_safe(planted):
    result = verify(planted("Blast"), at_risk(0.1), episodes=500, **ALONE | {"search": 500})
    assert 25 < result["diverged"] == result["violations"] < 80 and not result["certified"]
    assert result["worst_case"]["diverged"] and result["worst_case"]["violated"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Global", "Shared"])
def test_episodes_are_independent_however_the_user_draws_them(planted, name):
    results = [
        verify(planted(name), at_risk(0.3), episodes=1500, **ALONE | {"jobs": jobs})
        for jobs in (1, 2)
    ]
    assert results[0] == results[1]
    assert scipy.stats.binomtest(results[0]["violations"], 1500, 0.3).pvalue > 0.01
    assert results[0]["violations"] % 500 and not results[0]["caveats"]


def test_starts_that_ignore_the_seed_are_reported(planted):
    assert "same starts" in verify(planted("Fixed"), episodes=9, **ALONE)["caveats"][0]


@pytest.mark.slow
def test_no_result_depends_on_the_number_of_workers(trained):
    checkpoint = trained("mpe_predator_prey")["checkpoint"]
    one, two = (
        verify(checkpoint, ["task.clock.steps=4"], episodes=1100, search=600, jobs=n, output="out")
        for n in (1, 2)
    )
    assert one == two and len(one["margins"]) == 6


DRAWS = {
    "rand": lambda n: torch.rand(2, n).T,
    "randn": lambda n: torch.randn(n, 2, dtype=torch.float64),
    "randint": lambda n: torch.randint(3, 9, (n,)),
    "randint to": lambda n: torch.randint(4, size=(n,)),
    "bernoulli": lambda n: torch.bernoulli(torch.full((n,), 0.2)),
    "multinomial": lambda n: torch.multinomial(torch.tensor([1.0, 0, 3]), n, True),
    "categorical": lambda n: torch.multinomial(torch.tensor([1.0, 2, 3]).expand(n, 3), 1),
    "normal": lambda n: torch.normal(2.0, 3.0, (n,)),
    "uniform_": lambda n: torch.empty(n).uniform_(-2, to=5),
    "normal_": lambda n: torch.empty(n).normal_(1, std=0.1),
    "exponential": lambda n: torch.distributions.Exponential(2.0).sample((n,)),
    "gamma": lambda n: torch.distributions.Gamma(0.7, 2.0).sample((n,)),
    "beta": lambda n: torch.distributions.Beta(2.0, 5.0).sample((n,)),
}
NUMPY_DRAWS = {
    "uniform": lambda rng, n: rng.uniform([1, 2], [3, 9], (n, 2)),
    "normal": lambda rng, n: rng.normal(1, 2, n),
    "integers": lambda rng, n: rng.integers(2, 8, (n, 3), endpoint=True),
    "dirichlet": lambda rng, n: rng.dirichlet(np.ones(5), n),
}


@pytest.mark.parametrize("name", [*DRAWS, *(f"numpy {name}" for name in NUMPY_DRAWS)])
def test_taped_draws_follow_their_latents_and_keep_their_distribution(name):
    count = 4001

    def draw(rng):
        if name in DRAWS:
            return DRAWS[name](count).numpy().reshape(count, -1)
        return NUMPY_DRAWS[name.removeprefix("numpy ")](rng, count).reshape(count, -1)

    def taped(blocks, seed):
        tape = Tape(blocks, count, seed)
        with TapedTorch(tape):
            return draw(TapedGenerator(tape)), tape.served

    values, latents = taped([], 0)
    assert np.array_equal(taped([block[::-1] for block in latents], 1)[0], values[::-1])
    true = draw(np.random.default_rng(5))
    assert scipy.stats.ks_2samp(values[:, -1], true[:, -1], method="asymp").pvalue > 1e-3


def searched(checkpoint, overrides, budget):
    result = verify(checkpoint, overrides, **ALONE | {"search": budget})
    worst = result["worst_case"]
    assert result["certified"] and worst["violated"]
    assert worst["first_violation"] <= worst["episodes"] <= budget
    return worst, epi_lightning.rollout(checkpoint, replay=worst["file"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget"),
    [("Needle", 40_000), ("Gaussian", 40_000), ("Load", 40_000), ("Ring", 5_100)],
)
def test_the_search_finds_one_start_or_parameter_in_ten_million(planted, name, budget):
    worst, episode = searched(planted(name), at_risk(1e-7), budget)
    assert 1e-8 < worst["estimated_risk"] < 1e-6
    assert episode["constraint"].max() == -worst["clearance"]
    start = episode["state"][0, 0]
    assert name != "Needle" or ((start >= 0) & (start < 1)).all()
    assert name != "Ring" or np.hypot(*start[:2]) > 0.5


def test_the_search_finds_a_corner_that_no_slope_leads_to(planted):
    _, episode = searched(planted("Cliff"), at_risk(1e-6), 40_000)
    assert 0.99 < episode["state"].min() <= episode["state"].max() < 1


@pytest.mark.slow
def test_the_search_finds_one_clock_in_ten_million(planted):
    # The sum of 4 uniform intervals is within s widths of its greatest with chance s⁴ / 4!.
    limit = 0.08 - 0.01 * (24 * 1e-7) ** 0.25
    worst, episode = searched(planted("Timer"), {"task.arguments.limit": limit}, 20_000)
    assert 1e-8 < worst["estimated_risk"] < 1e-6
    assert episode["dt"].sum() > limit and episode["dt"].max() <= 0.02


@pytest.mark.slow
def test_the_search_finds_rare_noise_and_no_violation_where_there_is_none(planted):
    limit = 0.03 - 0.1 * 3**0.5 * scipy.stats.norm.ppf(1e-7)
    changes = {"task.clock.intervals": [0.01] * 3, "task.arguments.limit": limit}
    searched(planted("Timer"), changes | {"task.noise.variance": 0.01}, 20_000)
    worst = verify(planted("Still"), at_risk(0.0), **ALONE | {"search": 10_000})["worst_case"]
    assert not worst["violated"] and worst["estimated_risk"] is None
    assert 0 < worst["clearance"] < 1e-5


@pytest.mark.parametrize(
    ("config", "changes"),
    [
        ("mpe_predator_prey", ["task.noise.variance=1e-4", "task.radius=0.2"]),
        ("mujoco_half_cheetah", ["task.clock.steps=3"]),
    ],
)
def test_the_worst_case_replays_exactly(trained, config, changes, caplog):
    checkpoint = trained(config)["checkpoint"]
    worst = verify(checkpoint, changes, episodes=1, output="out", **ALONE | {"search": 500})
    worst = worst["worst_case"]
    episode = epi_lightning.rollout(checkpoint, replay=worst["file"], episodes=7, seed=3)
    index = 0 if worst["constraint"] == "c" else int(worst["constraint"][2])
    assert episode["constraint"][..., index].max() == -worst["clearance"]
    assert worst["clearance"] == pytest.approx(worst["least_clearances"][index], abs=1e-9)
    assert main(["render", checkpoint, "--replay", worst["file"], "--output", "worst.png"]) == 0
    assert "WARNING" not in caplog.text
    epi_lightning.rollout(checkpoint, ["task.noise.variance=1e-3"], replay=worst["file"])
    assert "differs from the one saved" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("maker", ["walk", "walks"])
def test_an_existing_environment_is_verified_by_its_seeds(maker, caplog):
    task = {
        "name": "environment",
        "env": f"{TESTS / 'systems' / 'external' / 'small_environments.py'}:{maker}",
        "arguments": {"wrapped": True} if maker == "walks" else {},
        "step": 0.1,
        "constraint": {"info": "x", "limit": 0.5},
        "clock": {"intervals": [0.1] * 4},
    }
    config = {"task": task, "physics_threads": 1}
    checkpoint = tiny_fit(config, "task.clock.kind=list")["checkpoint"]
    result = verify(checkpoint, episodes=300, search=500, margins=maker == "walk", jobs=2)
    # It drifts by about 0.4 from a start within 0.1 of 0, with a little noise.
    assert 0 < result["violations"] < 90 and result["worst_case"]["violated"]
    assert not any("cannot be run" in margin["note"] for margin in result["margins"])
    epi_lightning.render(checkpoint, "worst.gif", replay=result["worst_case"]["file"])
    assert (Image.open("worst.gif").size == (16, 16)) == (maker == "walk")
    assert "differs" not in caplog.text


def test_a_replay_file_is_checked(planted):
    shutil.copy(planted("Still"), "still.ckpt")
    result = verify("still.ckpt", episodes=1, **ALONE | {"search": 500})
    saved = json.loads(Path("verification/still-worst.json").read_text())
    for change, message in [
        ({"version": 4}, "newer"),
        ({"actuators": [0.5, 2]}, "from 0 to 1"),
        ({"actuators": [0.5]}, "another task"),
        ({"longest_pieces": [[0, 0, -1]]}, "above 0"),
        ({"intervals": [-1] * 4}, "above 0"),
        ({"start": "abc"}, "damaged"),
        ({"start": [0.0]}, "another task"),
        ({"overrides": {"task.name": "x.py:X"}}, "name no code"),
        ({"overrides": {"algorithm.name": "x.py:X"}}, "task.. only"),
    ]:
        Path("changed.json").write_text(json.dumps(saved | change))
        with pytest.raises(epi_lightning.EpiError, match=message):
            epi_lightning.rollout("still.ckpt", replay="changed.json")
    first = {key: saved[key] for key in saved.keys() - {"actuators", "turns", "longest_pieces"}}
    Path("first.json").write_text(json.dumps(first | {"version": 1}))
    episode = epi_lightning.rollout("still.ckpt", replay="first.json")
    assert episode["constraint"].max() == -result["worst_case"]["clearance"]
    with pytest.raises(epi_lightning.EpiError, match="numbers no violating episode"):
        epi_lightning.rollout("still.ckpt", replay=result["file"])


@pytest.mark.slow
def test_margins_match_a_loop_that_is_solved_exactly(planted):
    """u = -2x from 0.1, every 0.5 s, between walls at 0.11."""
    changes = {"task.clock.intervals": [0.5] * 12, "task.arguments.wall": 0.11}
    subject = Subject(Checkpoint.open(planted("Integrator")), changes)
    subject.policy = lambda seen, dt: -2 * seen
    wishes = ["task.arguments.wall", "task.arguments.push=1"]
    with Workers(subject, 1) as workers:
        clock, delay, noise, narrower, wider, push, *_ = measure_margins(
            workers, planned_margins(subject, wishes), 0
        )
    # x is multiplied by 1 - 2 dt at each of 6 decisions, and the push moves it to push / 2.
    assert clock["tolerated"] <= 1 + 1.1 ** (1 / 6) < clock["violates_at"] <= 2.13
    assert 0.098 < narrower["violates_at"] < narrower["tolerated"] < 0.102
    assert push["tolerated"] <= 0.22 < push["violates_at"] < 0.24
    # With a whole interval's delay, x[k + 1] = x[k] - x[k - 1], which is on the edge of stability.
    assert 0.5 == delay["tolerated"] < delay["violates_at"] <= 0.57
    assert wider["violates_at"] is None and wider["tolerated"] == pytest.approx(0.44)
    assert noise["tolerated"] > 0.1 and noise["curve"][0] == [0.0, 0.0]
