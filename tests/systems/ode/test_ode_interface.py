"""What a user may write in an `ODESystem`."""

import numpy as np
import pytest
import torch

from epi_lightning import EpiError, ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import Episodes, draw_scenarios, record_episodes
from epi_lightning.systems.core._metrics import summarise
from epi_lightning.systems.interfaces._pettingzoo import ParallelTask
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.systems.ode._task import ODE
from epi_lightning.training.collection._collector import EpisodeCollector, Starts


class Cart(ODESystem):
    action_sizes = (1,)
    start_bounds = ((0.4, 0.6),)

    def f(self, x, u):
        return 2 * u

    def l(self, x, u):
        return x[:, 0].square()

    def c(self, x):
        return x[:, 0] - 0.8


def cart(dt=0.1, steps=5, base=Cart, **members):
    clock = ClockConfig(kind="fixed", dt=dt, duration=dt * steps)
    return ODE(UserTaskConfig(clock=clock), type("Mine", (base,), members)())


def run(system, action=0.0, count=6, scenarios=None):
    shape = len(system.action_sizes), max(system.action_sizes)
    return record_episodes(
        system,
        lambda seen, dt: torch.full((len(dt), *shape), action),
        count,
        np.random.default_rng(0),
        scenarios,
    )


def collect(system, action, count=4, scenarios=None):
    env = ContinuousTimeEnv(system, count)
    chosen = {"action": torch.full(env.action_spec.shape, action)}
    collector = EpisodeCollector(env, lambda step: chosen)
    if scenarios is not None:
        collector.starts = Starts(scenarios, torch.zeros(count, 0), np.zeros(count, bool))
    return next(iter(collector))


@pytest.mark.parametrize(
    ("c", "names"),
    [
        (lambda self, x: torch.cat([x - 0.8, -x - 0.8, 0 * x - 1], -1), ("c[0]", "c[1]", "c[2]")),
        (lambda self, x: [x[:, 0] - 0.8, -x[:, 0] - 0.8, -1], ("c[0]", "c[1]", "c[2]")),
        (
            lambda self, x: {"wall": torch.cat([x, -x], -1) - 0.8, "spare": -1},
            ("wall[0]", "wall[1]", "spare"),
        ),
    ],
)
def test_any_number_of_constraints(c, names):
    system = cart(c=c, action_sizes=(1, 1), f=lambda self, x, u: u.sum(-1))
    assert problem_of(system).constraint_names == names
    batch = collect(system, 1.0)
    x = batch["state"]
    expected = torch.cat([x + 0.2 - 0.8, -x - 0.8, 0 * x - 1], -1)
    torch.testing.assert_close(batch["next", "constraint"], expected)
    torch.testing.assert_close(system.known_terms().constraint(x), batch["constraint_at_end"])


def test_controls_arrive_in_their_own_units_without_padding():
    system = cart(
        action_sizes=(1, 2),
        control_bounds=[(250, 350), (0, 1), (-4, 0)],
        control_names=("coolant", "valve", "brake"),
        start_bounds=[0, 0, 0],
        f=lambda self, x, u: u,
    )
    task = problem_of(system)
    assert (task.control_low, task.control_names[2]) == ((250, 0, -4), "brake")
    np.testing.assert_allclose(run(system, 0.5).physics[1, 0], [32.5, 0.075, -0.1])
    rate = system.known_terms().dynamics(torch.zeros(3), torch.tensor([1, 9, -1, 0.0]))
    assert rate.tolist() == [350, 0, -2]


@pytest.mark.parametrize(
    "members",
    [
        {"observe": lambda self, x: [x[:, 1], x]},
        {"sees": [["v"], (0, "v")], "state_names": ("p", "v")},
    ],
)
def test_observations_of_different_sizes(members):
    system = cart(action_sizes=(1, 1), start_bounds=[(3, 3), 4], **members)
    assert problem_of(system).observation_sizes == (1, 2)
    assert Episodes(system, 1, np.random.default_rng(0)).sense()[1].tolist() == [[[4, 0], [3, 4]]]
    seen, _ = ParallelTask(system).reset()
    assert [view.tolist() for view in seen.values()] == [[4], [3, 4]]


@pytest.mark.parametrize(
    "cost",
    [
        lambda self, t, x, u: (x[:, 0] - t.sin()).square(),
        lambda self, state, control, *, time: (state[:, 0] - time.sin()).square(),
    ],
)
def test_a_reference_that_varies_in_time(cost):
    system = cart(0.5, start_bounds=[0], l=cost)
    assert run(system).cost[0] == pytest.approx(2.5 / 2 - np.sin(5) / 4, rel=1e-6)
    assert collect(system, 0.0)["observation"][0, :, 0, 1].tolist() == [0, 0.5, 1, 1.5, 2]
    known, state = system.known_terms(), torch.tensor([0.0, 1.0], requires_grad=True)
    assert known.dynamics(state, torch.ones(1)).tolist() == [2, 1]
    (slope,) = torch.autograd.grad(known.cost(state, torch.ones(1)), state)
    np.testing.assert_allclose(slope, [-2 * np.sin(1), np.sin(2)], rtol=1e-6)


def test_parameters_are_in_the_state_and_may_be_hidden():
    system = cart(
        parameter_bounds={"mass": (1, 2)},
        draw_parameters=lambda self, n, generator: {"goal": torch.randn(n, 2, generator=generator)},
        hidden_parameters=["mass"],
        start=lambda self, n, generator, p: [p.goal[:, 1]],
        f=lambda self, x, u, p: u[:, 0] / p.mass,
        c=lambda self, p, x: x[:, 0] - p["goal"][:, 0],
    )
    assert problem_of(system).state_names == ("x[0]", "mass", "goal[0]", "goal[1]")
    record = run(system, 1.0)
    start, mass, goal, origin = record.physics[0].T
    assert (start == origin).all() and 1 < mass.min() < mass.max() < 2
    np.testing.assert_allclose(record.constraint[-1, :, 0], start + 0.5 / mass - goal)
    state, seen = system.sense(record.physics[0])
    assert torch.equal(seen[:, 0], state[:, [0, 2, 3]])
    rate = system.known_terms().dynamics(state, torch.ones(6, 1))
    np.testing.assert_allclose(rate, np.c_[1 / mass, np.zeros((6, 3))], rtol=1e-6)


def test_values_kept_out_of_sight_get_the_supported_way():
    goals = []
    with pytest.raises(EpiError, match=r"parameter_bounds"):
        cart(
            start_bounds=None,
            start=lambda self, n, generator: goals.append(torch.rand(n)) or torch.zeros(n, 1),
            l=lambda self, x, u: x[:, 0] - goals[-1],
        )


@pytest.mark.parametrize("dt", [0.05, 2.0])
def test_a_disturbance_means_the_same_at_any_interval(dt):
    """A random walk, an Ornstein-Uhlenbeck process, and a component that is left alone."""
    system = cart(
        dt,
        round(2 / dt),
        start_bounds=[0, 0, 0],
        disturbances={0: 0.3, 1: 0.5},
        f=lambda self, x, u: [0, -3 * x[:, 1], 0],
    )
    variance = run(system, count=1500).physics[-1].var(0)
    np.testing.assert_allclose(variance, [0.3**2 * 2, 0.5**2 / 6, 0], rtol=0.12)


def test_sensor_noise_reaches_the_observations_alone():
    system = cart(start_bounds=[(1, 1), 2], f=lambda self, x, u: 0 * x, sensor_noise={1: 0.1})
    batch = collect(system, 0.0, 200)
    assert (batch["state"] == torch.tensor([1, 2])).all()
    error = batch["observation"][:, :, 0] - batch["state"]
    np.testing.assert_allclose(error.square().mean((0, 1)).sqrt(), [0, 0.1], rtol=0.1)
    assert abs(np.corrcoef(error[:, 0, 1], error[:, 1, 1])[0, 1]) < 0.2
    assert torch.equal(batch["observation"][:, 1:], batch["next", "observation"][:, :-1])


def test_success_failure_and_the_final_cost():
    system = cart(
        start_bounds=[0, (-1, 1)],
        f=lambda self, x, u: [x[:, 1], 0],
        l=lambda self, x, u: torch.ones(len(x)),
        succeeded=lambda self, x: x[:, 0].abs() > 0.25,
        terminated=lambda self, x: x[:, 0] < -0.25,
        final_cost=lambda self, x: 10 * x[:, 0].abs(),
    )
    scenarios = draw_scenarios(system, 4, np.random.default_rng(0))
    scenarios.physics[:, 1] = 1, -1, 0.1, 0.9
    record = run(system, scenarios=scenarios)
    np.testing.assert_allclose(record.cost, [0.3 + 3, 0.3 + 3, 0.5 + 0.5, 0.3 + 2.7])
    metrics = summarise(system, record)
    assert (metrics["success_rate"], metrics["failure_rate"]) == (0.5, 0.25)
    after = collect(system, 0.0, scenarios=scenarios)["next"]
    assert after["succeeded"][:, 2, 0].tolist() == [True, False, False, True]
    assert after["terminated"][:, 2, 0].tolist() == [True, True, False, True]
    np.testing.assert_allclose(after["final_cost"][2, :, 0], [0, 0, 0, 0, 0.5])
    np.testing.assert_allclose(after["reward"][0, :3, 0], [-0.1, -0.1, -3.1])
    known, state = system.known_terms(), torch.tensor([[2.0, 0, 0]], requires_grad=True)
    assert problem_of(system).finite_horizon and known.final_cost(state).tolist() == [20]
    assert not torch.autograd.grad(known.cost(state, torch.zeros(1, 1)).sum(), state)[0].any()


@pytest.mark.parametrize(
    "f",
    [
        lambda self, x, u: x @ torch.tensor([[-1.0]]) + u,
        lambda self, x, u: x @ torch.tensor([[-1.0]], dtype=torch.float64) + u,
        lambda self, x, u: (u - x).float(),
        lambda self, x, u: (u.numpy() - x.numpy())[:, ::-1],
    ],
)
def test_a_method_gets_the_dtype_that_it_accepts(f):
    system = cart(start_bounds=[0], f=f)
    assert run(system, 1.0, 3).physics[-1, 0, 0] == pytest.approx(1 - np.exp(-0.5), rel=1e-6)
    dynamics = system.known_terms().dynamics
    for dtype in (torch.float32, torch.float64):
        rate = dynamics(torch.ones(2, 1, dtype=dtype), torch.zeros(2, 1, dtype=dtype))
        assert rate.dtype == dtype and rate.tolist() == [[-1], [-1]]


@pytest.mark.parametrize(
    ("c", "known"),
    [
        (lambda x: 1e-30 * x - 1e-30, True),
        (lambda x: (x - 50).relu() - 1, True),
        (lambda x: (x - 0.7).relu() - 1, True),
        (lambda x: x.float() + 1e3, True),
        (lambda x: (x - x.detach()).square().sqrt() + x, False),
        (lambda x: x.detach() - 1, False),
        (lambda x: x.detach().square() + x, False),
        (lambda x: torch.cat([x, x.detach()], -1), False),
        (lambda x: (x - 0.7).sign(), False),
        (lambda x: np.asarray(x) - 1, False),
    ],
)
def test_only_a_true_gradient_is_offered(c, known):
    terms = cart(c=lambda self, x: c(x)).known_terms()
    assert (terms.constraint is not None) == (terms.own_constraint is not None) == known


def test_a_length_at_the_origin_has_a_finite_gradient():
    system = cart(l=lambda self, x, u: (x.square() + u.square()).sqrt())
    inputs = [torch.zeros(1, 1, requires_grad=True) for _ in range(2)]
    slopes = torch.autograd.grad(system.known_terms().cost(*inputs).sum(), inputs)
    assert [slope.item() for slope in slopes] == [0, 0]


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"control_bounds": [(1, 0)]}, "low below high"),
        ({"control_bounds": [(0, 1), (0, 1)]}, "must hold 1 pairs"),
        ({"control_bounds": (0, np.inf)}, "finite"),
        ({"control_bounds": 5}, "list of (low, high)"),
        ({"start_bounds": None}, "start_bounds must give"),
        ({"state_names": ("a", "b")}, "1 different names"),
        ({"sees": [["sped"]], "state_names": ["speed"]}, "Did you mean 'speed'"),
        ({"sees": [[0], [0]]}, "each of the 1 agents"),
        ({"sees": [[7]]}, "neither a name nor an index"),
        ({"sensor_noise": 0.1}, "must map"),
        ({"disturbances": {0: -1}}, "0 or more"),
        ({"parameter_bounds": {"mass": (1, 2)}, "hidden_parameters": "mas"}, "'mass'"),
        ({"parameter_bounds": {"mass": (1, 2)}, "f": lambda s, x, u, p: p.mas}, "'mass'"),
        ({"l": lambda self, x, u, goal: x}, "may add `t`"),
        ({"observe": lambda self, x: [x, x]}, "2 observations for 1 agents"),
        ({"f": lambda self, x, u: [u[:, 0], 0]}, "must return [61, 1]"),
    ],
)
def test_a_wrong_declaration_is_named(members, words):
    with pytest.raises(EpiError) as error:
        cart(**members)
    assert words in str(error.value)
