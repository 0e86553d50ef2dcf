"""Slips in each kind of user's system, and thresholds in time."""

import numpy as np
import pytest
import torch

import epi_lightning as epi
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.config.schema._teams import UserTeamConfig
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.systems.ode._task import ODE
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


def run(system):
    shape = 2, len(system.action_sizes), max(system.action_sizes)
    return record_episodes(system, lambda *_: torch.zeros(shape), 2, np.random.default_rng(0))


@pytest.mark.parametrize("kind", [ode, mjcf, team])
def test_slips_are_found_in_every_kind(kind):
    assert not kind().warnings
    with pytest.raises(epi.EpiError, match="mixes the rows"):
        kind(l=lambda s, x, u: u[:, 0] + u.sum())
    for members, words in (
        ({"l": lambda s, x, u: u.mul_(2)[:, 0]}, "edits `u` in place"),
        ({"l": lambda s, x, t: t[:, 0]}, "the control as `t`"),
        ({"l": lambda s, x, u, t=0.0: u[:, 0]}, "never given `t`"),
        ({"parameter_bound": {"m": (1, 2)}}, "'parameter_bounds'"),
    ):
        (warning,) = kind(**members).warnings
        assert words in warning


@pytest.mark.parametrize("kind", [ode, mjcf, team])
def test_every_kind_takes_the_time_and_parameters(kind):
    system = kind(parameter_bounds={"m": (2, 2)}, l=lambda s, x, u, t, p: p.m * t)
    np.testing.assert_allclose(run(system).cost, 0.8**2, rtol=1e-5)


def test_noise_is_not_taken_for_mixing():
    assert not ode(f=lambda s, x, u: u + torch.randn_like(x)).warnings


def test_rates_are_matched_by_name():
    system = ode(state_names=("a", "b"), start_bounds=[0, 0], f=lambda s, x, u: {"b": 1, "a": 2})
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
