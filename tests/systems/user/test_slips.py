"""Slips in each kind of user's system, and thresholds in time."""

from collections import deque, namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import epi_lightning as epi
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.config.schema._teams import UserTeamConfig
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.systems.ode._task import ODE
from epi_lightning.systems.stepped._discrete import Discrete
from epi_lightning.systems.team._adapter import UserTeam

CLOCK = ClockConfig(kind="fixed", dt=0.1, duration=0.8)
XML = """<mujoco><option timestep="0.01"/><worldbody><body><joint name="j" type="slide"/>
<geom size=".1"/></body></worldbody><actuator><motor joint="j" ctrlrange="-1 1"/></actuator>
</mujoco>"""


def made(base, members):
    return type("Mine", (base,), {"l": lambda s, x, u: u[:, 0] ** 2} | members)()


def ode(clock=CLOCK, **members):
    own = {"action_sizes": (1,), "start_bounds": [(0, 1)]}
    own |= {"f": lambda s, x, u: 0 * x + u, "c": lambda s, x: x[:, 0] - 9}
    return ODE(UserTaskConfig(clock=clock), made(epi.ODESystem, own | members))


def discrete(**members):
    own = {"action_sizes": (1,), "start_bounds": [(0, 1)], "dt": 0.1}
    own |= {"step": lambda s, x, u: x + u, "c": lambda s, x: x[:, 0] - 9}
    return Discrete(UserTaskConfig(clock=CLOCK), made(epi.DiscreteSystem, own | members))


def mjcf(**members):
    own = {"xml": XML, "agents": [["j"]], "c": lambda s, data: data.qpos[:, 0] - 9}
    config = UserTaskConfig(clock=CLOCK, contacts=False)
    return MJCF(config, made(epi.MJCFSystem, own | members), 1)


def team(**members):
    own = {"sensing_radius": 0.5, "control_bounds": [(-1, 1)] * 2, "f": lambda s, x, u: u}
    own["start"] = lambda s, n, side, generator: side * torch.rand(n, 2, generator=generator)
    own["c"] = lambda s, x, y: 0.1 - (x - y).norm(dim=1)
    config = UserTeamConfig(clock=CLOCK, agents=3, seconds_per_metre=None)
    return UserTeam(config, made(epi.TeamSystem, own | members))


KINDS = ode, discrete, mjcf, team


def run(system, action=0.0):
    shape = 2, len(system.action_sizes), max(system.action_sizes)
    return record_episodes(
        system, lambda *_: torch.full(shape, action), 2, np.random.default_rng(0)
    )


def refused(words, kind=ode, **members):
    with pytest.raises(epi.EpiError, match=words):
        kind(**members)


@pytest.mark.parametrize("kind", KINDS)
def test_slips_are_refused_in_every_kind(kind):
    assert not kind().warnings
    for weight in (1, 1e-4):
        refused("mixes the rows", kind, l=lambda s, x, u, w=weight: u[:, 0] + w * u.sum())
    refused("go by their names", kind, l=lambda s, x, t: t)
    refused("Did you mean 'parameter_bounds'", kind, parameter_bound={"m": (1, 2)})
    refused("task.actuator_gain.*task.delay", kind, delay=(0, 0.1), actuator_gain=(2, 3))
    drawn = {"parameter_bounds": {"m": (1, 2)}}
    refused("read p.m", kind, **drawn, l=lambda s, x, u, m=1: u[:, 0])
    refused("belongs in the state", kind, **drawn, l=lambda s, x, u, p: setattr(p, "m", 0))
    limit = {"terminal_constraint": lambda s, x: 1}
    refused("final_constraint", kind, **limit, l=lambda s, x, u: s.terminal_constraint(x) * u[:, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_takes_its_arguments_by_name(kind):
    def l(self, action, state, gain=3, t=0.0, *, p=None):
        return gain * action[:, 0] * p.m * t

    system = kind(parameter_bounds={"m": (2, 2)}, l=l)
    end = 0.7 if kind is discrete else 0.8  # a step is charged at its start
    np.testing.assert_allclose(run(system, 0.5).cost, 1.5 * 0.8 * end, rtol=1e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda s, u, x: u - x,
        lambda s, state, heater: heater - state,
        lambda s, force, state: force - state,
        lambda s, level, u, a=2, p=2: u - level * a / p,
        lambda s, p, u: u - p,
        lambda _, a, s: a - s,
        lambda s, t, y, u: u - y,
        lambda s, *given: given[1] - given[0],
        lambda s, x, u: u.sub_(x.mul_(1)),
    ],
)
def test_names_that_are_evident(f):
    end = run(ode(start_bounds=[0], f=f), 1.0).physics[-1, 0, 0]
    assert end == pytest.approx(1 - np.exp(-0.8), rel=1e-5)


@pytest.mark.parametrize(
    "f",
    [lambda s, v, w: v, lambda s, u, v: u, lambda s, x, t: x, lambda s, x, dt: x, lambda s, x: x],
)
def test_names_that_are_not(f):
    refused(r"must take \(x, u\)", f=f)


def test_a_team_sees_the_rates_that_f_gives_by_name():
    usual, swapped = team(f=lambda s, x, u: u - x), team(f=lambda s, u, x: u - x)
    near = torch.tensor([[0, 0, 0.2, 0, 0, 0.3]])
    assert torch.equal(usual.observe(near), swapped.observe(near))


@pytest.mark.parametrize("kind", KINDS)
def test_an_edit_in_place_reaches_nothing_else(kind):
    edited = run(kind(l=lambda s, x, u: u.mul_(2)[:, 0]), 0.5)
    np.testing.assert_array_equal(edited.physics, run(kind(), 0.5).physics)
    np.testing.assert_allclose(edited.cost, 0.8, rtol=1e-6)


def test_a_class_may_read_its_declarations_and_they_still_apply():
    system = ode(
        control_bounds=(-5, 5),
        control_rate_bounds=3.0,
        f=lambda s, x, u: u / s.control_rate_bounds / s.control_bounds[1],
        final_constraint=lambda s, x: 5 - x[:, 0],
        final_cost=lambda s, x: s.final_constraint(x).relu(),
    )
    assert system.control_high == (5,) and system.action_rates
    assert run(system).violated[-1].all()


def test_a_near_miss_that_the_class_reads_is_its_own():
    system = ode(delay=2.0, disturbance=1.0, f=lambda s, x, u: u / s.delay + s.disturbance)
    ode(C=1, n_constraints=1, observation_size=1, rate_limit=1, f=lambda s, x, u: u * s.rate_limit)
    ode(u_max=[5], f=lambda s, x, u: u * s.u_max[0])
    ode(speed_constraint=lambda s, x: x - 9, c=lambda s, x: s.speed_constraint(x))
    assert type(system.user).__base__ is epi.ODESystem


@pytest.mark.parametrize(
    ("kind", "members", "words"),
    [
        (ode, {"dt": 0.01}, "task.clock"),
        (discrete, {"horizon": 9}, "task.clock.duration"),
        (ode, {"finalConstraints": lambda s, x: x}, "'final_constraint'"),
        (ode, {"final_state_constraint": lambda s, x: x}, "'final_constraint'"),
        (ode, {"terminal_bounds": [(0, 1)]}, "'final_constraint'"),
        (ode, {"speed_constraint": lambda s, x: x}, "every limit from 'c'"),
        (ode, {"u_max": 5}, "'control_bounds'"),
        (ode, {"terminal_cost": lambda s, x: x}, "'final_cost'"),
        (ode, {"state_bounds": [(0, 1)]}, "every limit from 'c'"),
        (ode, {"start": lambda s, n, generator: torch.zeros(n, 1)}, "start_bounds would not"),
        (ode, {"start_bounds": (19, 22)}, r"ambiguous.*\[\(19, 22\)\]"),
        (ode, {"mass": 1, "parameter_bounds": {"mass": (1, 2)}}, "read p.mass"),
        (ode, {"control_rate_bounds": {1: 5}}, "around 0"),
        (ode, {"state_names": ["a"], "f": lambda s, x, u: {"d_a": u}}, "not its state_names"),
        (discrete, {"step": lambda s, x, u: {"a": u}}, "not its state_names"),
        (team, {"f": lambda s, x, u: {"y": u[:, 1], "x": u[:, 0]}}, "not its state_names"),
        (team, {"parameter_bounds": {"m": (1, 2)}}, "no method takes them"),
        (team, {"c": lambda s, x, y: 0.1 - (x.detach() - y).norm(dim=1)}, "gradient disagrees"),
        (team, {"terminated": lambda s, x: x}, "TeamSystem has no"),
        (mjcf, {"sensor_noise": {0: 1}}, "MJCFSystem has no"),
    ],
)
def test_what_would_not_apply_is_refused(kind, members, words):
    refused(words, kind, **members)


def test_state_names_settle_a_pair_of_numbers():
    assert ode(start_bounds=(1, 2), state_names=["a"]).size == 1
    assert ode(start_bounds=(1, 2), state_names=["a", "b"]).size == 2


def counted(self, x, u):
    self.calls = getattr(self, "calls", 0) + 1
    return u[:, 0]


def tallied(self, x, u):
    self.notes["n"] += 1
    return u[:, 0] + (self.notes["n"] > 1e6)


def smoothed(self, x, u):
    self.filter.mean = (self.filter.mean + float(u.mean())) / 2
    return u[:, 0] + self.filter.mean


def peaked(self, x, u):
    self.peak = max(self.peak, float(u.detach().max()))
    return u[:, 0] + self.peak


def delayed(self, x, u):
    self.line.append(u[:, 0])
    return self.line[0]


@pytest.mark.parametrize("kind", KINDS)
def test_state_on_the_object_is_refused_and_a_counter_is_not(kind):
    refused("state in self.calls", kind, l=lambda s, x, u: counted(s, x, u) + (s.calls > 1e6))
    refused("keeps state", kind, l=smoothed, filter=SimpleNamespace(mean=0.0))
    refused("keeps state", kind, l=delayed, line=deque(maxlen=2))
    refused(
        "state in self.notes", kind, l=tallied, __init__=lambda s: setattr(s, "notes", {"n": 0})
    )
    refused("state in self.peak", kind, l=peaked, peak=0.0)
    kind(l=counted)


@pytest.mark.parametrize("draw", [torch.rand, float])
def test_what_start_keeps_is_refused(draw):
    def start(self, n, generator):
        self.goal = torch.rand(1, generator=generator) + 0 * draw(n)
        return torch.zeros(n, 1)

    refused("parameter_bounds", start=start, start_bounds=None, l=lambda s, x, u: x[:, 0] - s.goal)


def test_noise_and_caches_are_neither_mixing_nor_state():
    def start(self, n, generator):
        self.generator = generator
        return torch.zeros(n, 1)

    def cached(self, x, u):
        if getattr(self, "key", None) != (key := u.detach().numpy().tobytes()):
            self.key, self.square = key, u[:, 0].detach() ** 2
        return self.square

    def noisy(self, x, u):
        return u + torch.randn(x.shape, generator=self.generator)

    assert not ode(f=noisy, l=cached, start=start, start_bounds=None).equations.repeatable


def test_minus_infinity_is_safe_and_plus_infinity_is_not():
    high = torch.tensor([torch.inf, 0.6])
    box = {"start_bounds": [0, 0], "c": lambda s, x: x - high}
    system = ode(**box, final_constraint=lambda s, x: -high - x)
    assert problem_of(system).differentiable_constraint and not isinstance(system.graph, str)
    kinds = system, system.for_training(), discrete(**box), mjcf(c=lambda s, d: d.qpos - high)
    for each in (*kinds, team(c=lambda s, x, y: [0.1 - (x - y).norm(dim=1), -torch.inf])):
        record = run(each, 0.01)
        assert np.isfinite(record.constraint).all() and not record.violated.any()
    for bad in (torch.inf, torch.nan):
        assert run(ode(c=lambda s, x, bad=bad: x[:, 0] + bad)).violated.all()


@pytest.mark.parametrize("named", [dict, namedtuple("Rate", "b a")])
def test_rates_are_matched_by_name(named):
    system = ode(state_names=("a", "b"), start_bounds=[0, 0], f=lambda s, x, u: named(b=1, a=2))
    np.testing.assert_allclose(run(system).physics[-1, 0], [1.6, 0.8])


def test_a_teams_cost_through_detach_is_not_offered():
    assert team().known_terms().cost is not None
    assert team(l=lambda s, x, u: x.detach()[:, 0] + 0 * u[:, 0]).known_terms().cost is None


@pytest.mark.parametrize(
    ("clock", "end"),
    [
        (CLOCK, 0.8),
        (ClockConfig(kind="fixed", dt=0.1, duration=0.3), 3 * 0.1),
        (ClockConfig(kind="list", intervals=[1e-6 / 3] * 9), 3e-6),
        (ClockConfig(steps=9, duration=np.pi), np.pi),
    ],
)
def test_a_constraint_at_the_end_applies(clock, end):
    violated = run(ode(clock, c=lambda s, t, x: torch.where(t >= end, 1.0, -1.0))).violated
    assert violated[-1].all() and not violated[:-1].any()
