"""The optimum, against closed forms and a convex solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.linalg import expm
from support import system_of

from epi_lightning import EpiError, ODESystem
from epi_lightning._problem import Scenarios
from epi_lightning.config.schema._tasks import ClockConfig, NoiseConfig, UserTaskConfig
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._search import find_optima, optimal_costs
from epi_lightning.systems.core._episodes import draw_scenarios, record_episodes
from epi_lightning.systems.ode._task import ODE

STEPS = 10
CLOCK = ClockConfig(kind="uniform", steps=STEPS, low=0.15, high=0.35)


class Mass(ODESystem):
    action_sizes = (1,)
    control_bounds = (-3, 5)
    start_bounds = ((0.8, 1.2), (-0.1, 0.1))

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return x.square().sum(-1) + 0.1 * u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 100


def plant(clock=CLOCK, settings=(), **members):
    return ODE(UserTaskConfig(clock=clock, **dict(settings)), type("Mine", (Mass,), members)())


def drawn(system, count=2):
    return draw_scenarios(system, count, np.random.default_rng(0))


def held(a, b, dt):
    """The step of (x, u) under a held u, and the exact weight of `Mass.l` on it."""
    whole, weight = np.block([[a, b], [np.zeros((1, 3))]]), np.diag([1, 1, 0.1])
    # Van Loan's exponential overflows on a stiff plant, so a short step is doubled.
    both = expm(np.block([[-whole.T, weight], [0 * whole, whole]]) * dt / 2**16)
    step, cost = both[3:, 3:], both[3:, 3:].T @ both[:3, 3:]
    for _ in range(16):
        step, cost = step @ step, cost + step.T @ cost @ step
    return step[:2], (cost + cost.T) / 2


def riccati(a, b, start, intervals, final=0.0):
    value = final * np.eye(2)
    for dt in intervals[::-1]:
        step, cost = held(a, b, dt)
        q = cost + step.T @ value @ step
        value = q[:2, :2] - np.outer(q[:2, 2], q[2, :2]) / q[2, 2]
    return start @ value @ start


LINEAR = {
    "a mass": ([[0, 1], [0, 0]], [[0], [1]]),
    "unstable, by e^25 in an episode": ([[0, 1], [100, 0]], [[0], [100]]),
    "stiff": ([[0, 1], [0, -5000]], [[0], [5000]]),
    "swinging within an interval": ([[0, 30], [-30, -1]], [[0], [10]]),
}
MASS = tuple(map(np.array, LINEAR["a mass"]))


@pytest.mark.parametrize("name", LINEAR)
def test_it_is_the_lqr_where_no_limit_is_reached(name):
    a, b = (np.array(it, dtype=float) for it in LINEAR[name])
    system = plant(
        f=lambda self, x, u: x @ torch.tensor(a.T).to(x) + u @ torch.tensor(b.T).to(u),
        final_cost=lambda self, x: 2 * x.square().sum(-1),
        # The simulator measures its error by where random controls go, which is far away.
        settings={"max_step": 0.02} if name.startswith("unstable") else {},
    )
    episodes = drawn(system, 1)
    exact = riccati(a, b, episodes.physics[0, :2], episodes.intervals[0], final=2)
    assert optimal_costs(system, episodes) == pytest.approx([exact], rel=2e-3)


def convex(start, intervals, limits, extra=lambda change, dt: 0):
    """`limits` is given the position, speed and force [steps, 20], and each change of force."""
    u, x = cp.Variable(STEPS), cp.Variable((STEPS + 1, 2))
    cost, motion = 0, [x[0] == start, u >= -3, u <= 5]
    for k, dt in enumerate(intervals):
        (step, weight), both = held(*MASS, dt), cp.hstack([x[k], u[k : k + 1]])
        cost, motion = cost + cp.quad_form(both, weight), [*motion, x[k + 1] == step @ both]
    t, ones = np.outer(intervals, np.linspace(0, 1, 20)), np.ones((1, 20))
    position, speed, force = (it[:, None] @ ones for it in (x[:-1, 0], x[:-1, 1], u))
    position = position + cp.multiply(speed, t) + cp.multiply(force, t**2 / 2)
    path = position, speed + cp.multiply(force, t), force
    change, ended = u - cp.hstack([np.array([0.5]), u[:-1]]), np.r_[intervals[0], intervals[:-1]]
    cost += extra(change, intervals)
    return cp.Problem(cp.Minimize(cost), motion + limits(path, change, ended)).solve("CLARABEL")


DECLARED = {
    "a limit that is met between decisions": (
        {"c": lambda self, x: -x[:, 1] - 0.8 * x[:, 0] + 0.5 * x[:, 0] ** 2 - 0.05},
        lambda x, change, ended: [-x[1] - 0.8 * x[0] + 0.5 * x[0] ** 2 <= 0.05],
    ),
    "a limit on x and u": (
        {"c": lambda self, x, u: -u[:, 0] + x[:, 1] - 0.4},
        lambda x, change, ended: [-x[2] + x[1] <= 0.4],
    ),
    "a limit on the change": (
        {"c": lambda self, x, u, u_prev: u_prev[:, 0] - u[:, 0] - 0.6},
        lambda x, change, ended: [change >= -0.6],
    ),
    "bounds on the rate": (
        {"control_rate_bounds": (-2, 1)},
        lambda x, change, ended: [change >= -2 * ended, change <= ended],
    ),
    "a final constraint": (
        {"final_constraint": lambda self, x: [x[:, 0] + 0.5, -1 - x[:, 1]]},
        lambda x, change, ended: [x[0][-1, -1] <= -0.5, x[1][-1, -1] >= -1],
    ),
    "a charge for the change": (
        {"l": lambda self, x, u, u_prev: Mass.l(self, x, u) + (u - u_prev)[:, 0] ** 2},
        lambda x, change, ended: [],
        lambda change, dt: dt @ change**2,
    ),
}


@pytest.mark.parametrize("name", DECLARED)
def test_each_declaration_gives_the_cost_of_a_convex_solver(name):
    members, *reference = DECLARED[name]
    system = plant(initial_control=[0.5], **members)
    episodes = drawn(system, 1)
    given = episodes.physics[0, :2], episodes.intervals[0]
    wanted = convex(*given, *reference)
    assert wanted > 1.02 * riccati(*MASS, *given)
    assert optimal_costs(system, episodes) == pytest.approx([wanted], rel=1e-3)


def test_time_and_parameters_are_those_of_each_episode():
    system = plant(
        parameter_bounds={"goal": (1, 2)},
        l=lambda self, t, x, u, p: (u[:, 0] - p.goal * t / 2) ** 2,
    )
    episodes = drawn(system)
    # The best held u is the ramp's mean.
    exact = (episodes.physics[:, 2] / 2) ** 2 * (episodes.intervals**3).sum(1) / 12
    assert optimal_costs(system, episodes) == pytest.approx(exact, rel=1e-3)


def test_units_do_not_matter():
    second, metre, origin = 1e-6, torch.tensor([1e4, 1e-3]).double(), torch.tensor([3e6, 0.0])
    usual = plant(c=lambda self, x: -0.4 - x[:, 1])
    odd = plant(
        ClockConfig(kind="uniform", steps=STEPS, low=0.15 * second, high=0.35 * second),
        start_bounds=((3.008e6, 3.012e6), (-1e-4, 1e-4)),
        control_bounds=(-3e3, 5e3),
        f=lambda self, x, u: torch.stack([x[:, 1] * 1e3, u[:, 0] / 1e3], -1) * metre / second,
        l=lambda self, x, u: 1e-5 * Mass.l(self, (x - origin) / metre, u / 1e3),
        c=lambda self, x: 1e9 * (-0.4e-3 - x[:, 1]),
    )
    costs = optimal_costs(odd, drawn(odd)) / (1e-5 * second)
    assert costs == pytest.approx(optimal_costs(usual, drawn(usual)), rel=2e-4)


def test_a_start_that_cannot_stop_in_time_has_no_optimum():
    system = plant(c=lambda self, x: x[:, 0] - 1.5)
    # At full brake it stops in v² / 6.
    episodes = Scenarios(np.array([[1, 1.72], [1, 1.74]]), np.full((2, STEPS), 0.25))
    assert np.isfinite(optimal_costs(system, episodes)).tolist() == [True, False]


def test_the_path_of_a_policy_leads_to_an_optimum_that_no_blind_guess_finds():
    def l(self, x, u):
        return 2 + 0.01 * u[:, 0] ** 2 - 2 * (-(((u[:, 0] - 4.9) / 0.02) ** 2)).exp()

    system, rng = plant(l=l), np.random.default_rng(0)
    episodes = drawn(system, 1)
    record = record_episodes(system, lambda *_: torch.full((1, 1, 1), 0.974), 1, rng, episodes)
    exact = 0.01 * 4.9**2 * episodes.intervals.sum(1)
    assert optimal_costs(system, episodes, record) == pytest.approx(exact, rel=1e-3)
    assert optimal_costs(system, episodes) > 2 * exact


def test_faults_are_left_out_and_named():
    settings = {"delay": 0.1, "actuator_gain": [0.5, 0.6], "noise": NoiseConfig(0.1)}
    system = plant(settings=settings, disturbances={1: 0.5}, sensor_noise={0: 0.3})
    episodes = drawn(system, 1)
    exact = riccati(*MASS, episodes.physics[0, :2], episodes.intervals[0])
    assert optimal_costs(system, episodes) == pytest.approx([exact], rel=1e-4)
    assert len(IdealPlant(system).left_out) == 5 and IdealPlant(plant()).left_out == []
    assert system.layout.disturbance.any() and system.config.delay == 0.1


def test_a_plan_that_terminates_does_not_count():
    system = plant(terminated=lambda self, x: x[:, 0] < 0.5)
    (optimum,) = find_optima(IdealPlant(system), drawn(system, 1), None)
    assert np.isnan(optimum.cost) and optimum.ended_early


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: plant(succeeded=lambda self, x: x[:, 0] < 0), "`succeeded`"),
        (lambda: plant(f=lambda self, x, u: -x.detach().numpy()), "has none: in f, line"),
        (lambda: plant(final_cost=lambda self, x: x.detach().numpy()[:, 0]), "in final_cost"),
        (lambda: system_of("swarm"), "a team of like agents"),
        (lambda: system_of("mujoco_half_cheetah"), "a MuJoCo model"),
        (lambda: system_of("oscillator"), "a built-in task"),
    ],
)
def test_other_systems_are_refused_with_the_cause(make, cause):
    with pytest.raises(EpiError, match=cause):
        IdealPlant(make())
