import cvxpy
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import advance, random_actions, system_of

import epi_lightning
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._oscillator_control import _solve_qp, lqr_gain, reference_controller


@pytest.mark.parametrize("damping", [0.5, 2.0, 5.0], ids=["under", "critical", "over"])
def test_a_step_matches_scipy(damping):
    system, rng = system_of("oscillator", f"task.damping={damping}"), np.random.default_rng(0)
    physics, action, dt = (
        rng.uniform(-2, 2, (4, 4)),
        random_actions(system, 4, rng),
        [0.005, 0.05, 0.3, 2],
    )
    outcome = advance(system, physics, action, dt)
    for e, (u1, u2) in enumerate(10 * action[..., 0]):

        def rate(_, y, u1=u1, u2=u2):
            x1, v1, x2, v2, _ = y
            cost = x1**2 + x2**2 + 2 * (x1 - x2) ** 2 + 0.01 * (u1**2 + u2**2)
            return [v1, u1 - x1 - damping * v1, v2, u2 - x2 - damping * v2, cost]

        times = np.linspace(0, dt[e], 5000)
        path = solve_ivp(rate, (0, dt[e]), [*physics[e], 0], t_eval=times, rtol=1e-11, atol=1e-12).y
        np.testing.assert_allclose(outcome.physics[e], path[:4, -1], atol=1e-8)
        assert outcome.cost_rate[e] == pytest.approx(path[4, -1] / dt[e], rel=1e-6)
        assert outcome.constraint[e, 0] == pytest.approx((path[0] - path[2]).max() - 0.02, abs=1e-6)


def test_euler_is_the_papers_update_and_agents_see_themselves_first():
    system = system_of("oscillator", "task.integrator=euler")
    reached = advance(
        system, np.array([[1.0, 2.0, 0.0, 0.0]]), np.array([[[0.5], [0.0]]]), 0.1
    ).physics
    np.testing.assert_allclose(reached, [[1.23, 2.3, 0, 0]])
    assert system.observe(torch.arange(4.0)).tolist() == [[0, 1, 2, 3], [2, 3, 0, 1]]


def test_the_lqr_gain():
    np.testing.assert_allclose(
        lqr_gain(system_of("oscillator"))[0], [15.2165, 4.9212, -6.1666, -1.1375], atol=1e-4
    )


@pytest.mark.parametrize(
    ("start", "constrained", "unconstrained"),
    [
        ((1, 0, 1, 0), 0.8510, 0.8510),
        ((-0.6, 0, 0.6, 0), 1.0579, 1.0558),
        ((-1, 0, 1, 0), 3.0674, 3.0592),
        ((-1, 1, 1, -1), 2.2128, 2.2037),
        ((-0.2, 1, 0.2, -1), 0.0687, 0.0672),
    ],
)
def test_the_optimum(start, constrained, unconstrained):
    assert epi_lightning.oscillator_optimum(start)["cost"] == pytest.approx(constrained, abs=1e-4)
    free = epi_lightning.oscillator_optimum(start, constrained=False)
    assert free["cost"] == pytest.approx(unconstrained, abs=1e-4)


def test_the_discounted_optimums_cost_is_what_its_plan_spends():
    system, plan = (
        system_of("oscillator"),
        epi_lightning.oscillator_optimum([-1, 0, 1, 0], discount=0.5),
    )
    physics, spent = plan["state"][:1], 0.0
    for time, action in zip(plan["time"], plan["action"], strict=False):
        outcome = advance(system, physics, action[None, :, None], 0.01)
        physics, spent = (
            outcome.physics,
            spent + 0.01 * 0.5 ** (time + 0.005) * outcome.cost_rate[0],
        )
    assert spent == pytest.approx(plan["cost"], rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_qp_solver_matches_cvxpy(seed):
    rng = np.random.default_rng(seed)
    root, slope, rows = rng.normal(size=(9, 6)), 5 * rng.normal(size=6), rng.normal(size=(10, 6))
    u = cvxpy.Variable(6)
    cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(root @ u) / 2 + slope @ u), [rows @ u <= 0.1]
    ).solve("CLARABEL")
    np.testing.assert_allclose(
        _solve_qp(root.T @ root, slope, rows, np.full(10, 0.1)), u.value, atol=1e-5
    )
    assert _solve_qp(np.eye(1), np.zeros(1), np.array([[1.0], [-1.0]]), -np.ones(2)) is None


def test_lqr_violates_where_the_barrier_and_the_optimum_do_not():
    system = system_of("oscillator", "task.clock.dt=0.05")
    lqr, barrier, qp = (
        summarise(system, evaluation_episodes(system, reference_controller(system, name), 4, 0))
        for name in ("lqr", "barrier", "qp")
    )
    assert [each["violation_rate"] for each in (lqr, barrier, qp)] == [1, 0, 0]
    assert qp["cost"] < barrier["cost"] < 1.1 * lqr["cost"]


def test_the_optimum_does_not_overshoot_inside_a_long_interval():
    system = system_of("oscillator", "task.clock.dt=0.25")
    record = evaluation_episodes(system, reference_controller(system, "qp"), 8, 0)
    assert -1e-3 < record.constraint.max() <= 0


def test_the_constraint_never_binds_from_the_papers_start():
    system = system_of("oscillator", "task.start=[1, 0, 1, 0]")
    record = evaluation_episodes(system, reference_controller(system, "lqr"), 5, 0)
    assert record.constraint.max() == pytest.approx(-0.02)
