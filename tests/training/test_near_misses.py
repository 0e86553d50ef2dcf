"""The archive of near misses, and the batches of a compiled loop."""

import numpy as np
import pytest
import torch
from support import learner, system_of

from epi_lightning import ODESystem
from epi_lightning._problem import Scenarios
from epi_lightning.training.collection import _collector
from epi_lightning.training.collection._near_misses import NearMisses

AT_ONCE = "algorithm.safety_start=0", "algorithm.safety_end=0"


class Ramp(ODESystem):
    """It rises by about 1 from its start, so the highest starts are the nearest misses."""

    action_sizes, start_bounds = (1,), [(0, 1)]

    def f(self, x, u):
        return 1 + 0.01 * u

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - 2


class InNumPy(Ramp):
    def f(self, x, u):
        return torch.from_numpy(1 + 0.01 * u.detach().numpy())


def ramp(kind=Ramp, **task):
    return {"task": {"name": kind, "clock": {"duration": 1.0, "dt": 0.25}} | task}


def test_screening_brings_rarer_episodes_than_a_batch_would_hold():
    batch = next(learner(ramp(), "episodes=16", *AT_ONCE)[1])
    fresh, starts = batch["fresh"][:, 0, 0], batch["state"][:, 0, 0]
    assert fresh.tolist() == [False] * 6 + [True] * 10
    assert starts[:3].min() > 0.98 > starts[fresh].median()
    assert torch.equal(batch["action"][~fresh], batch["mean"][~fresh])
    assert not torch.equal(batch["action"][fresh], batch["mean"][fresh])


def test_without_a_compiled_loop_the_nearest_of_a_batch_come_back_with_their_gains():
    _, batches = learner(ramp(InNumPy, actuator_gain=[0.5, 1.5]), "episodes=32", *AT_ONCE)
    first, second = next(batches), next(batches)
    worst = first["next", "constraint"].amax((1, 2)).argmax()
    for key in ("state", "gain"):
        assert torch.equal(second[key][0, 0], first[key][worst, 0])
    assert second["fresh"][:, 0, 0].tolist() == [False] * 4 + [True] * 28


def test_what_no_control_can_change_is_no_near_miss():
    archive = NearMisses(system_of(ramp()), {})
    starts = Scenarios(np.array([[2.5], [1.9], [1.0]]), np.ones((3, 4)))
    worst = archive.mendable(starts, np.array([[1.5], [-0.1], [-0.1]]))
    assert worst[:, 0].tolist() == [-np.inf, -np.inf, -0.1]


def test_an_archive_keeps_the_nearest_and_is_forgotten_on_another_task():
    archive, rng = NearMisses(system_of(ramp()), {}), np.random.default_rng(0)
    drawn = Scenarios(rng.random((900, 1)), np.ones((900, 4)))
    archive.keep(drawn, drawn.physics[:, 0])
    chosen, ranked = archive.chosen(24, rng).physics[:, 0], np.sort(drawn.physics[:, 0])[::-1]
    assert np.array_equal(chosen[:12], ranked[:12]) and len(set(chosen)) == 24
    archive.put_first(drawn[np.array([drawn.physics.argmin()])])
    assert archive.chosen(2, rng).physics[0] == ranked[-1]
    archive.forget_unless_like(drawn.cut(3))
    assert not len(archive)


class Installed(Ramp):
    sensor_noise, control_rate_bounds, initial_control = {0: 0.1}, [(-1, 2)], 0.3

    def final_cost(self, x):
        return x[:, 0]


@pytest.mark.parametrize(
    "config",
    [
        ramp(),
        ramp(Installed, delay=[0, 0.3], actuator_gain=[0.8, 1.2]) | {"algorithm": {"memory": True}},
    ],
    ids=["ideal", "installed"],
)
def test_a_compiled_batch_is_what_the_loop_in_python_collects(config, monkeypatch):
    def first_batch():
        algorithm, batches = learner(config, "episodes=5", "algorithm.noise_start=1e-9")
        weight = algorithm.policy.network.layers[-1].weight
        torch.nn.init.normal_(weight, std=3.0, generator=torch.Generator().manual_seed(0))
        return next(batches).to_dict()

    with monkeypatch.context() as patched:
        patched.setattr(_collector.EpisodeCollector, "_step_by_step", None)
        compiled = first_batch()
    monkeypatch.setattr(_collector, "compiled_decisions", lambda *_: None)
    torch.testing.assert_close(compiled, first_batch(), rtol=1e-4, atol=1e-4)


class Ending(Ramp):
    def terminated(self, x):
        return x[:, 0] > 1.2


def test_after_an_early_end_a_compiled_row_goes_on_from_a_fresh_start():
    batch = next(learner(ramp(Ending), "episodes=32")[1])
    ended, x = batch["next", "terminated"][..., 0], batch["state"][..., 0]
    reached, step = batch["next", "state"][..., 0], batch["step"][..., 0]
    assert torch.equal(ended, reached > 1.2) and ended[:, :-1].sum() > 16
    assert torch.equal(x[:, 1:] == reached[:, :-1], ~ended[:, :-1])
    assert torch.equal(step[:, 1:], (step[:, :-1] + 1) * ~ended[:, :-1])
    assert (x[step == 0] <= 1).all()
    torch.testing.assert_close(batch["constraint_at_end"][..., 0], x - 2)
