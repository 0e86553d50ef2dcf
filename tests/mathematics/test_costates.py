import pytest
import torch
from support import learner, system_of

from epi_lightning._spec import TaskSpec
from epi_lightning.epigraph._costates import (
    constraint_stage,
    costates,
    return_stage,
    worst_on_chord,
)
from epi_lightning.epigraph._targets import constraint_targets
from epi_lightning.networks._critics import Critics
from epi_lightning.networks._dynamics import KnownDynamics, LearnedDynamics
from epi_lightning.networks._feedback import policy_jacobian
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
    model, dt = KnownDynamics(pendulum), 0.02 + 0.07 * torch.rand(STEPS, EPISODES, **DOUBLE)
    start = (2 * torch.randn(EPISODES, 2, **DOUBLE)).requires_grad_()
    pushes = torch.randn(STEPS, EPISODES, 1, **DOUBLE, requires_grad=True)
    states, actions = [start], []
    for step in range(STEPS):
        actions.append(states[-1] @ gain.T + pushes[step])
        states.append(states[-1] + dt[step, :, None] * model(states[-1], actions[-1], dt[step]))
    states, actions = torch.stack(states), torch.stack(actions)
    pull_back = model.linearise(states[:-1].detach(), actions.detach(), dt)
    return start, pushes, states, actions, dt, pull_back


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
        stage, pull_back, dt, 2 * states[1:, :, None].detach(), whole_trace(), feedback, UNLIMITED
    )
    torch.testing.assert_close(costate[0, :, 0], by_start)
    torch.testing.assert_close(by_action[:, :, 0] * (reach[:-1] * dt)[..., None], by_push)


def test_constraint_costates_match_autograd_through_the_running_maximum():
    start, pushes, states, _, dt, pull_back = simulate(torch.zeros(1, 2, **DOUBLE))
    parts = torch.tensor([0.25, 0.5, 0.75, 1.0], **DOUBLE)[:, None, None, None]
    worst, decay = constraint(states[:-1] + parts * (states[1:] - states[:-1])).amax(0), 0.6**dt
    value = worst[-1]
    for step in range(STEPS - 2, -1, -1):
        value = (1 - decay[step]) * worst[step] + decay[step] * worst[step].maximum(value)
    by_start, by_push = torch.autograd.grad(value.sum(), [start, pushes])

    trace, states = whole_trace(), states.detach()
    _, attained = constraint_targets(worst.detach()[..., None], decay, trace[..., 0] == 0)
    assert attained[:-1].any() and not attained.all()
    stage = constraint_stage(
        *worst_on_chord(constraint, states[:-1], states[1:], 1), attained, decay, 1
    )
    costate, by_action = costates(
        stage,
        pull_back,
        dt,
        torch.randn_like(states[1:, :, None]),
        trace,
        torch.zeros(STEPS, EPISODES, 1, 2, **DOUBLE),
        UNLIMITED,
    )
    torch.testing.assert_close(costate[0, :, 0], by_start)
    torch.testing.assert_close(by_action[0, :, 0] * dt[0, :, None], by_push[0])


@pytest.mark.parametrize("activation", ["silu", "relu"])
def test_the_learned_models_pull_back_matches_autograd(activation):
    model = LearnedDynamics(TaskSpec(2, 2, (1,), 1, 0.1), [8, 8], activation)
    state, action, dt = 3 * torch.randn(1, 200, 2), torch.randn(1, 200, 1), 0.2 * torch.rand(1, 200)
    for stage in (model.measure, model.fit_linear):
        stage(state[0], action[0], dt[0], pendulum(state, action)[0])
    costate, inputs = torch.randn(200, 1, 2), [state.requires_grad_(), action.requires_grad_()]
    wanted = torch.autograd.grad((model(*inputs, dt)[0] * costate[:, 0]).sum(), inputs)
    found = model.linearise(state, action, dt)(0, costate)[:, 0]
    torch.testing.assert_close(found, torch.cat(wanted, -1)[0], atol=1e-4, rtol=1e-4)


def test_one_batch_teaches_the_model_a_linear_systems_jacobian():
    algorithm, batches = learner("mpe_target", "episodes=32", "task.clock.steps=50")
    rollout = algorithm.read(next(batches))
    algorithm.fit_models(rollout)
    true = KnownDynamics(system_of("mpe_target").known_terms().dynamics)
    rows = torch.eye(8).expand(32, 8, 8)
    found, wanted = (
        model.linearise(rollout.state, rollout.action, rollout.dt)(20, rows)
        for model in (algorithm.models.dynamics, true)
    )
    assert (found - wanted).abs().max() < 0.05 < wanted.abs().max() / 20


@pytest.mark.parametrize("bend", [torch.clone, torch.sin], ids=["affine", "curved"])
def test_the_policys_jacobian_matches_finite_differences(bend):
    policy, system = (
        Policy(TaskSpec(12, 18, (2, 2, 2), 3, 0.1), [8]).double(),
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
        policy_jacobian(policy, observe, state, dt), wanted, atol=1e-9, rtol=1e-5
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
