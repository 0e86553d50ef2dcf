import pytest
import torch
from scipy.linalg import expm
from support import learner, system_of

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.value_gradient._feedback import policy_jacobian
from epi_lightning.dynamics._known import KnownDynamics
from epi_lightning.epigraph._costates import constraint_stage, costates, return_stage
from epi_lightning.epigraph._path import Path, worst_on_path
from epi_lightning.epigraph._targets import later_share
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._dynamics import LearnedDynamics
from epi_lightning.networks._policy import Policy

STEPS, EPISODES = 7, 5
DOUBLE = {"dtype": torch.float64}
UNLIMITED = torch.tensor(torch.inf, **DOUBLE)


def pendulum(x, u):
    return torch.stack([x[..., 1], -3 * x[..., 0].sin() + u[..., 0] * (1 + 0.2 * x[..., 1])], -1)


def cost(x, u):
    return x[..., 0].cos() + x[..., 1] ** 2 * u[..., 0] + u[..., 0] ** 2


def constraint(x):
    return (4 * x[..., 0]).sin() + 0.1 * x[..., 1]


def simulate(gain):
    """A rollout of u = gain·x + a push, differentiable in the start and the pushes."""
    model, dt = (
        KnownDynamics(pendulum, KnownTerms()),
        0.02 + 0.07 * torch.rand(STEPS, EPISODES, **DOUBLE),
    )
    start = (2 * torch.randn(EPISODES, 2, **DOUBLE)).requires_grad_()
    pushes = torch.randn(STEPS, EPISODES, 1, **DOUBLE, requires_grad=True)
    states, actions = [start], []
    for step in range(STEPS):
        actions.append(states[-1] @ gain.T + pushes[step])
        states.append(model.advance(states[-1], actions[-1], dt[step], 2))
    states, actions = torch.stack(states), torch.stack(actions)
    jacobian = exact_jacobian(model, states[:-1], actions, dt)
    return start, pushes, states, actions, dt, lambda step, costate: costate @ jacobian[step]


def exact_jacobian(model, state, action, dt):
    """Of the rate (x' - x) / Δt, by autograd."""
    joint = torch.cat([state, action], -1).detach().requires_grad_()
    state, action = joint.split([2, 1], -1)
    rate = (model.advance(state, action, dt, 2) - state) / dt[..., None]
    rows = [torch.autograd.grad(row.sum(), joint, retain_graph=True)[0] for row in rate.unbind(-1)]
    return torch.stack(rows, -2)


def whole_trace():
    trace = torch.ones(STEPS, EPISODES, 1, **DOUBLE)
    trace[-1] = 0
    return trace


@pytest.mark.parametrize("gain", [[[0.0, 0.0]], [[-1.5, -0.8]]], ids=["open loop", "feedback"])
def test_return_costates_match_autograd_through_the_true_dynamics(gain):
    gain = torch.tensor(gain, **DOUBLE)
    start, pushes, states, actions, dt, pull_back = simulate(gain)
    middle, decay = (states[1:] + states[:-1]) / 2, 0.5**dt
    reach = torch.cat([torch.ones_like(dt[:1]), decay.cumprod(0)])
    total = (reach[:-1] * dt * cost(middle, actions)).sum() + (
        reach[-1] * states[-1].square().sum(-1)
    ).sum()
    by_start, by_push = torch.autograd.grad(total, [start, pushes])

    inputs = [middle.detach().requires_grad_(), actions.detach().requires_grad_()]
    stage = return_stage(*torch.autograd.grad(cost(*inputs).sum(), inputs), dt, decay)
    feedback = gain.expand(STEPS, EPISODES, 1, 2)
    costate, by_action = costates(
        stage, pull_back, dt, 2 * states[-1, :, None].detach(), whole_trace(), feedback, UNLIMITED
    )
    torch.testing.assert_close(costate[0, :, 0], by_start)
    torch.testing.assert_close(by_action[:, :, 0] * (reach[:-1] * dt)[..., None], by_push)


@pytest.mark.parametrize("softness", [1e-6, 0.3], ids=["hard", "soft"])
def test_constraint_costates_match_autograd_through_the_running_maximum(softness):
    start, pushes, states, _, dt, pull_back = simulate(torch.zeros(1, 2, **DOUBLE))
    trace, path = whole_trace(), Path.straight(states[:-1].detach(), states[1:].detach())
    _, share, gradient = worst_on_path(lambda x: constraint(x)[..., None], constraint, path)
    worst = constraint(states[:-1].lerp(states[1:], share))
    worst = worst - worst.max().detach()  # past the limit it is no soft maximum
    value = softness * (worst / softness).logsumexp(0)
    by_start, by_push = torch.autograd.grad(value.sum(), [start, pushes])

    states = states.detach()
    carry = later_share(worst.detach()[..., None], torch.tensor(softness), trace[..., 0] == 0)
    assert (carry[:-1] < 0.5).any() and (carry > 0.5).any()
    stage = constraint_stage(gradient, share, carry, 1)
    costate, by_action = costates(
        stage,
        pull_back,
        dt,
        torch.randn_like(states[-1, :, None]),
        trace,
        torch.zeros(STEPS, EPISODES, 1, 2, **DOUBLE),
        UNLIMITED,
    )
    torch.testing.assert_close(costate[0, :, 0], by_start)
    torch.testing.assert_close(by_action[0, :, 0] * dt[0, :, None], by_push[0])


def test_a_peak_is_found_on_the_true_path_and_not_on_its_chord():
    # A thrown ball is highest where its climb is spent, and its chord has no peak there.
    climb, dt = torch.linspace(1, 9, 9, **DOUBLE), 1.0
    state = torch.stack([0 * climb, climb], -1)
    end = torch.stack([climb * dt - 5 * dt**2, climb - 10 * dt], -1)
    tangents = (torch.stack([x[:, 1], 0 * climb - 10], -1) * dt for x in (state, end))
    path = Path.with_tangents(state, end, *tangents, torch.full((2,), 100.0, **DOUBLE))
    height = (lambda x: x[..., :1]), (lambda x: x[..., 0])
    peak = worst_on_path(*height, path)
    torch.testing.assert_close(peak.share[:, 0], climb / 10)
    torch.testing.assert_close(peak.value[:, 0], climb**2 / 20)
    later = worst_on_path(*height, path, handicap=lambda share: 0.5 * share)
    torch.testing.assert_close(later.share[:, 0], (climb + 0.5) / 10)


def test_a_costate_is_shortened_and_not_turned():
    _, _, states, _, dt, pull_back = simulate(torch.zeros(1, 2, **DOUBLE))
    slopes = torch.randn(STEPS, EPISODES, 3, **DOUBLE)
    stage = return_stage(slopes[..., :2], slopes[..., 2:], dt, 0.5**dt)
    rest = 9 * states[-1, :, None].detach(), whole_trace(), torch.zeros(STEPS, EPISODES, 1, 2)
    limit = torch.tensor([[0.1, 0.5]], **DOUBLE)
    free, held = (
        costates(stage, pull_back, dt, rest[0], rest[1], rest[2].double(), it)[0][-1]
        for it in (UNLIMITED, limit)
    )
    torch.testing.assert_close(held, free / (free / limit).norm(dim=-1, keepdim=True))


@pytest.mark.parametrize("stiffness", [1.0, 1e3, 1e7])
def test_a_known_linear_systems_jacobian_is_its_exponential_however_stiff(stiffness):
    joint = torch.tensor([[-0.5, 1, 0], [-2 * stiffness, -stiffness, stiffness]], **DOUBLE)
    model = KnownDynamics(lambda x, u: torch.cat([x, u], -1) @ joint.T, KnownTerms())
    state, action, dt = torch.randn(1, 6, 2), torch.randn(1, 6, 1), 0.1 + torch.rand(1, 6)
    found = model.linearise(state, state, action, dt, torch.tensor([0.2, 3.0]))
    square = torch.cat([joint, torch.zeros(1, 3)])
    wanted = [(torch.tensor(expm(square * h)) - torch.eye(3))[:2] / h for h in dt[0]]
    torch.testing.assert_close(
        found(0, torch.eye(2).expand(6, 2, 2)), torch.stack(wanted).float(), atol=5e-3, rtol=5e-3
    )


def test_a_known_curved_systems_jacobian_is_near_autograds():
    _, _, states, actions, dt, exact = simulate(torch.zeros(1, 2, **DOUBLE))
    motion = states[:-1].detach(), states[1:].detach(), actions.detach(), dt
    found = KnownDynamics(pendulum, KnownTerms()).linearise(*motion, torch.ones(2, **DOUBLE))
    rows = torch.eye(2, **DOUBLE).expand(EPISODES, 2, 2)
    for step in range(STEPS):
        torch.testing.assert_close(found(step, rows), exact(step, rows), atol=0.04, rtol=0)


@pytest.mark.parametrize("activation", ["silu", "relu"])
def test_the_learned_models_pull_back_matches_autograd(activation):
    model = LearnedDynamics(Problem(2, 2, (1,), 1, 0.1), [8, 8], activation)
    state, action, dt = 3 * torch.randn(1, 200, 2), torch.randn(1, 200, 1), 0.2 * torch.rand(1, 200)
    for stage in (model.measure, model.fit_linear):
        stage(state[0], action[0], dt[0], pendulum(state, action)[0])
    costate, inputs = torch.randn(200, 1, 2), [state.requires_grad_(), action.requires_grad_()]
    wanted = torch.autograd.grad((model(*inputs, dt)[0] * costate[:, 0]).sum(), inputs)
    found = model.linearise(state, None, action, dt, None)(0, costate)[:, 0]
    torch.testing.assert_close(found, torch.cat(wanted, -1)[0], atol=1e-4, rtol=1e-4)


def test_one_batch_teaches_the_model_a_linear_systems_jacobian():
    algorithm, batches = learner(
        "mpe_target", "episodes=32", "task.clock.steps=50", "algorithm.dynamics=learned"
    )
    rollout = algorithm.read(next(batches))
    algorithm.fit_models(rollout)
    true = KnownDynamics(system_of("mpe_target").known_terms().dynamics, KnownTerms())
    rows = torch.eye(8).expand(32, 8, 8)
    motion = rollout.state, rollout.next_state, rollout.action, rollout.dt
    found, wanted = (
        model.linearise(*motion, torch.ones(8))(20, rows)
        for model in (algorithm.models.dynamics, true)
    )
    assert (found - wanted).abs().max() < 0.05 < wanted.abs().max() / 20


@pytest.mark.parametrize("bend", [torch.clone, torch.sin], ids=["affine", "curved"])
def test_the_policys_jacobian_matches_finite_differences(bend):
    policy, system = (
        Policy(Problem(12, 18, (2, 2, 2), 3, 0.1), [8]).double(),
        system_of("mpe_formation"),
    )
    state, dt = torch.randn(20, 12, **DOUBLE), torch.rand(20, **DOUBLE)

    def observe(x):
        return bend(system.observe(x))

    def act(x):
        return policy.mean(policy.features(observe(x), dt)).flatten(1)

    wanted = torch.stack(
        [(act(state + h) - act(state - h)) / 2e-6 for h in 1e-6 * torch.eye(12, **DOUBLE)], -1
    )
    torch.testing.assert_close(
        policy_jacobian(policy, observe, state, dt, observe(state)), wanted, atol=1e-9, rtol=1e-5
    )


def test_critic_gradients_match_finite_differences():
    critics, state = Critics(3, 4, [8, 8]).double(), torch.randn(6, 4, **DOUBLE)
    critics.network.layers[-1].weight.data.normal_()
    critics.inputs.update(3 * torch.randn(50, 4))
    critics.values.update(5 * torch.randn(50, 3))
    value, gradient = critics.with_gradient(state)
    steps = 1e-6 * torch.eye(4, **DOUBLE)
    wanted = torch.stack([(critics(state + h) - critics(state - h)) / 2e-6 for h in steps], -1)
    torch.testing.assert_close(value, critics(state))
    torch.testing.assert_close(gradient, wanted, atol=1e-7, rtol=1e-6)
