"""A plant on its graph, against SciPy and against its own code."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import advance, learner, random_actions, system_of, tiny_fit

from epi_lightning import ODESystem
from epi_lightning.config._shipped import shipped
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.dynamics._known import KnownDynamics
from epi_lightning.systems.ode._task import ODE


def plant(f, starts, dt=1.0, c=lambda x: x[:, 0] - 1e9, **members):
    own = {
        "action_sizes": (1,),
        "start_bounds": starts,
        "f": lambda self, x, u: f(x, u),
        "l": lambda self, x, u: x[:, 0] ** 2,
        "c": lambda self, x: c(x),
    }
    clock = ClockConfig(kind="fixed", dt=dt, duration=5 * dt)
    return ODE(UserTaskConfig(clock=clock), type("Mine", (ODESystem,), own | members)())


def on_graph_alone(system):
    traced = system.traced(5e-5)
    assert traced.simulator.graph, system.graph
    object.__setattr__(traced.simulator, "integrator", None)  # so that no row can fall back
    return traced


@pytest.mark.parametrize("name", [*shipped("plants"), "examples/pendulums"])
def test_every_shipped_plant_moves_on_its_graph_as_on_its_code(name):
    system, rng = system_of(name), np.random.default_rng(0)
    assert not isinstance(system.graph, str), system.graph
    physics, action = system.start(20, rng), random_actions(system, 20, rng)
    dt = rng.uniform(system.config.clock.low, system.config.clock.high, 20)
    own, fast = (advance(it, physics, action, dt) for it in (system, system.traced(5e-5)))
    moved = np.abs(own.physics - physics).max(0)
    assert (np.abs(fast.physics - own.physics) <= 1e-3 * moved + 1e-12).all()
    np.testing.assert_allclose(fast.cost_rate, own.cost_rate, rtol=5e-3)
    size = np.abs(own.constraint).max(0)
    assert (np.abs(fast.constraint - own.constraint) <= 2e-3 * size).all()


def robertson(x, u):
    a, b, c = x.T
    slow, back, fast = 0.04 * a * (1 + u[:, 0] / 2), 1e4 * b * c, 3e7 * b**2
    return [back - slow, slow - back - fast, fast]


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e5])
def test_stiff_reactions_agree_with_scipy_in_any_unit(unit):
    system = plant(
        lambda x, u: [unit * it for it in robertson(x / unit, u)], [(0.9 * unit, unit), 0, 0], 4.0
    )
    start = system.start(1, np.random.default_rng(0))
    found = advance(on_graph_alone(system), start, np.full((1, 1, 1), 0.5), 4.0).physics[0] / unit
    exact = solve_ivp(
        lambda t, x: np.ravel(robertson(x[None], np.array([[0.5]]))),
        (0, 4),
        start[0] / unit,
        "Radau",
        rtol=1e-10,
        atol=1e-14,
    )
    np.testing.assert_allclose(found, exact.y[:, -1], rtol=1e-3)


def test_a_violation_between_decisions_is_seen():
    starts = [(0, 0), (1, 1)]
    system = plant(lambda x, u: [x[:, 1], -x[:, 0]], starts, np.pi, c=lambda x: x[:, 0] - 0.9999)
    start = system.start(1, np.random.default_rng(0))
    outcome = advance(on_graph_alone(system), start, np.zeros((1, 1, 1)), np.pi - 0.1)
    assert 0 < outcome.constraint[0, 0] < 2e-4 and outcome.constraint_at_end[0, 0] < -0.8


def test_a_blow_up_is_left_to_the_general_integrator_which_reports_it():
    system = plant(lambda x, u: x**2, [(0.01, 0.02)]).for_training()
    outcome = advance(system, np.array([[0.5], [2.0]]), np.zeros((2, 1, 1)), 1.0)
    assert outcome.unstable.tolist() == [False, True]
    assert outcome.physics[0, 0] == pytest.approx(1.0, rel=1e-2)


def test_a_graph_that_disagrees_with_its_code_is_not_used():
    system = plant(lambda x, u: -x * (1 if len(x) > 2 else 2), [(0.5, 1)])
    assert "disagrees" in system.graph and system.for_training().simulator.graph is None


def test_costates_go_through_a_long_rod_as_its_matrix_exponential_says():
    size, dt = 60, 0.4
    a = 4 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    b = np.eye(size, 1, -7)
    both = torch.from_numpy(np.c_[a, b])
    system = plant(lambda x, u: torch.cat([x, u], -1) @ both.T, [(0, 1)] * size, dt)
    known = system.for_training().known_terms()
    state, action, costate = torch.rand(1, 3, size), torch.rand(1, 3, 1), torch.randn(3, 2, size)
    pull_back = KnownDynamics(known.dynamics, known).linearise(
        state, state, action, torch.full((1, 3), dt), torch.rand(size) + 0.5
    )
    flow = expm(dt * np.r_[np.c_[a, b], np.zeros((1, size + 1))]) - np.eye(size + 1)
    np.testing.assert_allclose(pull_back(0, costate) * dt, costate.numpy() @ flow[:size], atol=1e-2)


class Tabulated(ODESystem):
    action_sizes = (1,)
    start_bounds = ((0, 1),)

    def f(self, x, u):
        return u[:, 0] - torch.from_numpy(np.interp(x[:, 0].numpy(), [0, 1], [0, 2]))

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 2


def test_the_summary_says_which_path_trained():
    assert tiny_fit("plants/van_der_pol")["equations"] == {"traced": True, "reason": None}
    slow = tiny_fit({"task": {"name": Tabulated}})["equations"]
    assert not slow["traced"] and "np.interp" in slow["reason"]


def test_a_graph_is_tested_at_saturated_controls():
    system = plant(lambda x, u: ((u - 1) / (u - 1)).nan_to_num() - x, [(0, 1)])  # algebra gives 1
    assert "disagrees" in system.graph and "u = [1.0]" in system.graph


def test_a_graph_that_training_finds_wrong_gives_way_to_the_code():
    def beyond_the_survey(x, u):
        root = (5 - x).sqrt()
        return (root / root).nan_to_num(3.0) + 0 * u

    system = plant(beyond_the_survey, [(-9, -8)])
    training, x, action = system.for_training(), np.array([[6.0]]), np.zeros((1, 1, 1))
    known, given = training.known_terms(), (torch.tensor(x), torch.zeros(1, 1))
    assert known.dynamics(*given) == 1 and not isinstance(system.graph, str)
    assert advance(training, x, action, 1.0).physics[0, 0] == pytest.approx(9)
    assert "gives 3 and not 1 at x = [6.0]" in system.graph
    assert known.dynamics(*given) == 3
    learned = KnownDynamics(known.dynamics, known)
    assert learned.advance(*given, torch.ones(1), 1) == pytest.approx(9)
    assert not learned.motion_jacobian(*given, torch.ones(1), torch.ones(1)).any()


class Limited(ODESystem):
    """Many limits on one component each, one on them all, one that compares, and a constant."""

    action_sizes = (1,)
    start_bounds = ((-1, 1),) * 12

    def f(self, x, u):
        return x.roll(1, 1).sin() - x + u

    def l(self, x, u):
        return x.square().sum(-1)

    def c(self, x):
        switched = torch.where(x[:, 0] > -50, x[:, 5] ** 2, x[:, 5]) - 4
        rest = [x.square().sum(-1) - 30, switched, torch.full_like(switched, -1)]
        return torch.cat([x[:, :8] - 2, torch.stack(rest, -1)], -1)


def test_a_constraints_gradient_holds_only_what_it_reads():
    algorithm, batches = learner({"task": {"name": Limited}}, "algorithm.critic_steps=1")
    rollout, models = algorithm.read(next(batches)), algorithm.models
    peak = models.peak(rollout, algorithm.state_spread.size)
    rows, columns, values = peak.gradient
    assert values.shape == (12, 4, 8 + 12 + 2 + 1)
    path = models.path(rollout, algorithm.state_spread.size)
    for row, share in enumerate(peak.share.unbind(-1)):
        x = path.at(share[..., None]).flatten(0, 1).requires_grad_()
        value = Limited().c(x)[:, row]
        found = torch.zeros_like(x)
        found[:, columns[rows == row]] = values.flatten(0, 1)[:, rows == row]
        torch.testing.assert_close(peak.value[..., row].flatten(), value)
        torch.testing.assert_close(found, torch.autograd.grad(value.sum(), x)[0])

    values = algorithm.evaluation.values(rollout, 0.0)
    stage = algorithm.evaluation.return_head(rollout, values)[1].beside(
        algorithm.evaluation.constraint_heads(rollout, algorithm.constraints.clearance)[1]
    )
    costate, _ = algorithm.costates(rollout, stage, values)
    # None has a row for each transition, head and component.
    shapes = stage.by_state.shape, values.later_gradient.shape, costate.shape
    assert shapes == ((12, 4, 12 + 23), (4, 12, 12), (16, 12, 12))
