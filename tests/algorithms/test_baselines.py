import math

import cvxpy
import numpy as np
import pytest
import torch
from support import TESTS, learner
from torch.distributions import Normal, TanhTransform, TransformedDistribution, kl_divergence

from epi_lightning.algorithms.baselines._signal import ConstraintSignal
from epi_lightning.algorithms.baselines._trust_region import conjugate_gradient, constrained_step
from epi_lightning.epigraph._targets import return_targets, time_until
from epi_lightning.networks._budget_policy import least_safe_budget
from epi_lightning.tasks._settings import load_config


def solve_with_cvxpy(g, b, hessian, c, delta):
    x = cvxpy.Variable(len(g))
    region = cvxpy.quad_form(x, hessian) / 2 <= delta
    problem = cvxpy.Problem(cvxpy.Minimize(g @ x), [region, c + b @ x <= 0])
    problem.solve("CLARABEL")
    if "infeasible" in problem.status:
        cvxpy.Problem(cvxpy.Minimize(b @ x), [region]).solve("CLARABEL")
    return x.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("case", "excess", "alignment", "size"),
    [
        ("unconstrained", -2.0, -1, 1),
        ("unconstrained", -0.1, 0, 0),
        ("unconstrained", 0.0, 0, 0),
        ("slack", -0.5, 3, 1),
        ("slack", 0.2, 3, 1),
        ("binding", -0.2, -3, 1),
        ("binding", 0.0, -3, 1),
        ("binding", 0.6, -1, 1),
        ("recovery", 1.5, -1, 1),
    ],
)
def test_macpos_step_matches_a_convex_solver(case, excess, alignment, size, seed):
    rng, delta = np.random.default_rng(seed), 0.01
    root, g = rng.normal(size=(20, 6)), rng.normal(size=6)
    hessian, b = root.T @ root / 20 + 0.1 * np.eye(6), size * (alignment * g + rng.normal(size=6))
    # `excess` is in units of the most that a step within the region can change the cost.
    c = excess * (math.sqrt(2 * delta * b @ np.linalg.solve(hessian, b)) or 1)
    vectors = torch.tensor(g), torch.tensor(b)
    natural = [conjugate_gradient(lambda v: torch.tensor(hessian) @ v, v, 10) for v in vectors]
    step, found = constrained_step(*vectors, *natural, c, delta)
    assert found == case
    np.testing.assert_allclose(step, solve_with_cvxpy(g, b, hessian, c, delta), atol=1e-4)


def test_macpos_curvature_and_line_search_follow_the_kl_divergence():
    algorithm, batches = learner("mpe_target", "algorithm.name=macpo", "episodes=16")
    rollout = algorithm.read(next(batches))
    agent, own = next(algorithm.agents_in_turn(rollout, algorithm.advantages(rollout)[0]))
    actor = algorithm.actor(agent)
    start, before = (
        torch.nn.utils.parameters_to_vector(actor.parameters()).detach(),
        actor(own.features),
    )
    move = 2e-3 * torch.randn_like(start)
    predicted = (
        move
        @ (algorithm.curvature(actor, own.features)(move) - algorithm.config.damping * move)
        / 2
    )
    torch.nn.utils.vector_to_parameters(start + move, actor.parameters())
    assert kl_divergence(before, actor(own.features)).mean().item() == pytest.approx(
        predicted.item(), rel=0.05
    )

    torch.nn.utils.vector_to_parameters(start.clone(), actor.parameters())
    _, fraction = algorithm.improve(actor, own, c=-10.0)
    assert fraction > 0
    assert 0 < kl_divergence(before, actor(own.features)).mean() < algorithm.config.trust_region


@pytest.mark.parametrize("name", ["mappo_lag", "sac_lag"])
def test_the_multiplier_rises_under_violation_and_falls_without(name):
    changes = []
    for gap in (-100, 100):
        algorithm, batches = learner(
            "oscillator",
            f"algorithm.name={name}",
            f"task.gap={gap}",
            "algorithm.cost_limit=0.5",
            "algorithm.safety_end=0",
        )
        algorithm.multiplier.data.fill_(1.0)
        for batch in batches:
            algorithm.training_step(batch)
        changes.append(algorithm.multiplier.item() - 1)
    assert changes[0] > 0 > changes[1]


@pytest.mark.parametrize("name", ["macpo", "mappo_lag", "sac_lag"])
@pytest.mark.slow
def test_the_cost_critic_converges_to_the_violations_not_the_return(name):
    # Always in violation, so the discounted time in it is its own half-life over ln 2.
    fast = [
        "algorithm.graded=false",
        "algorithm.constraint_horizon=0.25",
        "algorithm.discount=0.05",
        "algorithm.critic_steps=25",
        "algorithm.critic_rate=0.01",
        "algorithm.minibatch=64",
    ]
    fast += ["algorithm.target_rate=0.2"] * (name == "sac_lag")
    algorithm, batches = learner(
        "oscillator",
        f"algorithm.name={name}",
        "task.gap=-100",
        "iterations=20",
        "episodes=16",
        *fast,
    )
    for batch in batches:
        algorithm.training_step(batch)
    rollout = algorithm.read(batch)
    seen = [rollout.flat(column) for column in (rollout.state, rollout.action, rollout.dt)]
    values = algorithm.critics(algorithm.joint(*seen) if name == "sac_lag" else seen[0]).detach()
    wanted = 0.25 * algorithm.horizon.episode / math.log(2)
    assert (values[:, -1] / wanted - 1).abs().median() < 0.05
    assert values[:, 0].std() > 3 * values[:, -1].std()


def test_gae_takes_each_steps_own_discount():
    algorithm, batches = learner("mujoco_ant", "algorithm.name=mappo_lag", "algorithm.discount=0.5")
    batch = next(batches)
    batch["next", "terminated"][1, 4] = batch["next", "done"][1, 4] = True
    rollout = algorithm.read(batch)
    _, found = algorithm.advantages(rollout)
    later = algorithm.horizon.unless_over(
        rollout, algorithm.critics(rollout.next_state)[..., 0], algorithm.progress
    ).detach()
    trace, cost = (
        torch.full_like(later, algorithm.config.trace),
        rollout.cost_rate * algorithm.horizon.duration(rollout.dt),
    )
    wanted = return_targets(cost, algorithm.config.discount**rollout.dt, later, trace, rollout.last)
    torch.testing.assert_close(found[:, 0], wanted.flatten(), atol=1e-4, rtol=1e-4)


def test_an_agents_update_reweights_the_next_agents_advantage():
    algorithm, batches = learner("mpe_target", "algorithm.name=mappo_lag")
    rollout = algorithm.read(next(batches))
    turns = algorithm.agents_in_turn(rollout, torch.ones(rollout.dt.numel(), 2))
    agent, first = next(turns)
    mean = algorithm.actor(agent)(first.features).mean.detach()
    algorithm.actor(agent).log_std.data += 0.1
    std = algorithm.config.noise_start
    ratio = (
        (
            Normal(mean, std * math.exp(0.1)).log_prob(first.action)
            - Normal(mean, std).log_prob(first.action)
        )
        .sum(-1)
        .exp()
    )
    other, second = next(turns)
    assert other != agent
    torch.testing.assert_close(second.advantage[:, 0], ratio)


def test_sacs_density_matches_torch():
    algorithm, _ = learner("mpe_target", "algorithm.name=sac_lag")
    observation, dt = torch.randn(50, 2, algorithm.task.observation_dim), torch.full((50,), 0.1)
    action, found = algorithm.sample(observation, dt)
    mean, log_std = algorithm.policy.network.each(algorithm.policy.features(observation, dt)).chunk(
        2, -1
    )
    wanted = TransformedDistribution(Normal(mean, log_std.exp()), TanhTransform()).log_prob(action)
    torch.testing.assert_close(found, wanted.sum((1, 2)), atol=1e-3, rtol=1e-3)


def test_eppos_root_matches_a_dense_search():
    level, grid = torch.linspace(-0.5, 1.5, 41), torch.linspace(0, 1, 20001)[:, None]

    def excess(z):
        return level - z**2 - 0.1 * (3 * z).tanh()

    wanted = torch.where(excess(grid) <= 0, grid, 1.0).amin(0)
    assert {0.0, 1.0} < set(wanted.tolist())
    torch.testing.assert_close(least_safe_budget(excess, level, 20), wanted, atol=1e-4, rtol=0)


def test_eppos_budget_is_drawn_as_published_and_follows_its_dynamics():
    algorithm, batches = learner("mpe_target", "algorithm.name=eppo", "episodes=2000")
    algorithm.return_range[1] = 30.0
    batch = next(batches)
    budget = batch["budget"][..., 0]
    assert [(budget[:, 0] == end).float().mean() for end in (0, 1)] == pytest.approx(
        [0.3, 0.2], abs=0.03
    )
    (low, width), rate = algorithm.z_range(), -algorithm.horizon.log_discount
    z, dt, cost_rate = (
        low + width * budget[:, 0],
        batch["dt"][:, 0, 0],
        batch["next", "cost_rate"][:, 0, 0],
    )
    for _ in range(2000):
        z = z + dt / 2000 * (rate * z - cost_rate)
    torch.testing.assert_close(budget[:, 1], ((z - low) / width).clamp(0, 1), atol=2e-3, rtol=0)


def test_the_barrier_separates_dangerous_states_from_safe_ones():
    algorithm, batches = learner(
        "oscillator",
        "algorithm.name=cbf",
        "task.gap=-0.6",
        "task.clock.steps=50",
        "episodes=32",
        "algorithm.barrier_steps=300",
        "algorithm.minibatch=128",
    )
    batch = next(batches)
    algorithm.training_step(batch)
    rollout = algorithm.read(batch)
    wait, h = (
        time_until(rollout.constraint > 0, rollout.dt, rollout.last),
        algorithm.h(rollout.state),
    )
    assert (h[wait == 0] < 0).float().mean() > 0.9
    assert (h[wait > 1] > 0).float().mean() > 0.8


def test_the_penalty_is_added_for_each_overlapping_agent():
    same_spot = ["task.starts=[[0.0, 0.0], [0.0, 0.0]]", "task.start_jitter=0"]
    algorithm, batches = learner(
        "mpe_target",
        "algorithm.name=penalty",
        "algorithm.penalty_scale=1",
        "algorithm.safety_end=0",
        *same_spot,
    )
    rollout = algorithm.read(next(batches))
    torch.testing.assert_close(algorithm.charged_rate(rollout)[0], rollout.cost_rate[0] + 20)
    assert algorithm.models.cost is not None  # the task's own l has no slope from the jump


def test_each_constraint_is_charged_in_its_own_unit_from_its_margin():
    signal = ConstraintSignal(2, margin=0.1)
    signal.unit.size.copy_(torch.tensor([1.0, 1000.0]))
    c = torch.tensor([[-0.2, -200.0], [0.0, -200.0], [-0.2, 0.0], [0.2, 600.0]])
    assert signal.charge(c, graded=False).tolist() == [0, 1, 1, 2]
    assert signal.charge(c, graded=True).tolist() == pytest.approx([0, 1, 1, 2 + 3])


@pytest.mark.parametrize("own", [True, False])
def test_eppos_agents_heed_their_own_constraint_or_the_worst(own):
    algorithm, batches = learner(
        "mpe_target", "algorithm.name=eppo", f"algorithm.own_constraints={own}"
    )
    rollout = algorithm.read(next(batches))
    rollout.constraint[:] = torch.tensor([1.0, -1.0])
    assert (algorithm.shaped_constraint(rollout)[0, 0] > 0).tolist() == [True, not own]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["macpo", "mappo_lag", "sac_lag", "eppo", "cbf", "penalty"])
def test_a_stored_run_gets_no_grading_margin_or_horizon_that_it_did_not_have(name, version):
    stored = load_config(TESTS / "fixtures" / f"format-{version}" / name / "config.yaml").algorithm
    added = "graded", "graded_weight", "constraint_margin", "constraint_horizon"
    assert not any(getattr(stored, key, None) for key in added)
