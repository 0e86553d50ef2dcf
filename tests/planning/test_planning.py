import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.dynamics._known import KnownDynamics
from epi_lightning.networks._policy import Policy
from epi_lightning.planning import _scout
from epi_lightning.planning._ilqr import refine
from epi_lightning.planning._problem import ControlProblem

STEPS = 15


def problem_of(f, cost, constraint, states):
    one = torch.ones(1)
    return ControlProblem(
        KnownDynamics(f, KnownTerms()), cost, constraint, one[0], one, torch.ones(states), one, 1
    )


def test_ilqr_finds_the_bounded_optimum_that_scipy_does():
    problem = problem_of(
        lambda x, u: torch.stack([x[..., 1], 2 * u[..., 0] - x[..., 0].sin()], -1),
        lambda x, u: 3 * x[..., 0] ** 2 + 0.2 * u[..., 0] ** 2,
        lambda x: -1 - x[..., 1:],
        2,
    )
    start, dt = torch.tensor([[1.5, 0.0]]), 0.1 + 0.2 * torch.rand(STEPS, 1)

    def merit(actions):
        actions = torch.tensor(actions, requires_grad=True)
        path = problem.roll(start.double(), lambda step, _: actions[step, None, None], dt.double())
        value = problem.merit(*path, dt)[0]
        return value.item(), torch.autograd.grad(value, actions)[0].numpy()

    best = minimize(merit, np.zeros(STEPS), jac=True, bounds=[(-1, 1)] * STEPS)
    assert np.abs(best.x).max() == 1
    plans = refine(problem, *problem.roll(start, lambda *_: torch.zeros(1, 1), dt), dt, 25)
    assert problem.merit(plans.states, plans.actions, dt) == pytest.approx(best.fun, rel=2e-3)


@pytest.mark.parametrize("depth", [3.0, 0.0], ids=["a deeper well", "no other well"])
def test_the_scout_replaces_a_policy_only_if_it_is_stuck_in_the_wrong_well(depth, monkeypatch):
    monkeypatch.setattr(_scout, "_STEPS", 150)

    def wells(x, u):
        return -(-20 * x[..., 0] ** 2).exp() - depth * (-8 * (x[..., 0] - 1.5) ** 2).exp()

    def new_policy():
        return Policy(Problem(1, 1, (1,), 1, 0.2), [16, 16])

    problem = problem_of(lambda x, u: 2 * u, wells, lambda x: x - 3, 1)
    starts, dt = 0.02 * torch.randn(16, 1), torch.full((STEPS, 16), 0.2)
    generator = torch.Generator().manual_seed(0)
    found = _scout.scout(
        problem, new_policy(), new_policy, lambda x: x[:, None], starts, dt, generator
    )
    assert (found is not None) == bool(depth)
    if found:
        path, _ = problem.roll(starts, lambda step, x: found[1](x[:, None], dt[step])[:, 0], dt)
        assert path[-1].detach() == pytest.approx(1.5, abs=0.15)
