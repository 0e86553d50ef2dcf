"""The ablations in benchmarks/ override private methods, and a rename would make them no-ops.

Each is compared with EPI in one iteration, from the same weights and on the same episodes.
"""

from functools import cache
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, distance, learner
from torch.testing import assert_close

from epi_lightning import EPI

SETTINGS = "safety_end=0", "z_max=0.5", "dynamics=learned", "critic_steps=1"


@cache
def iteration(name=None, *settings):
    """What reaches EPI's own losses, beneath a class of reverted.py."""
    if name:
        settings += (f'name="{ROOT}/benchmarks/reverted.py:{name}"',)
    algorithm, batches = learner(
        "mpe_corridor", "episodes=16", *(f"algorithm.{it}" for it in (*SETTINGS, *settings))
    )
    seen = {}

    def watched(method):
        def call(self, *arguments):
            seen[method.__name__] = arguments
            return method(self, *arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for method in ("critic_losses", "actor_losses", "residual_loss"):
            patch.setattr(EPI, method, watched(getattr(EPI, method)))
        patch.setattr(EPI.evaluation_class, "residuals", watched(EPI.evaluation_class.residuals))
        report = algorithm.training_step(next(batches))
    rollout, target, costate = seen["critic_losses"]
    return SimpleNamespace(
        algorithm=algorithm,
        report=report,
        active=report["episode/branch"] > 0,
        rollout=rollout,
        target=target,
        costate=costate,
        gradient=seen["actor_losses"][1],
        value=seen["residuals"][0].detach(),
        residual=seen["residual_loss"][0].detach() * algorithm.critics.values.std,
    )


def outer_report(name, critics_constraint, rollouts_constraint):
    """Given returns from 100 to 200, and constraints' values that are the same everywhere."""
    run = iteration(name)
    values, shape = run.algorithm.evaluation.values(run.rollout, 0.0), run.rollout.constraint.shape
    returns = values.now[..., 0] = 100 + 100 * torch.rand(shape[:2])
    values.now[..., 1:] = critics_constraint
    seen = torch.full(shape, rollouts_constraint)
    return run.algorithm.outer_step(run.rollout, values, returns[..., None], seen)[1]


def test_an_unscaled_z_is_clipped_when_returns_are_large():
    assert [outer_report(it, -9.0, -9.0)["z/clipped"] for it in (None, "UnscaledZ")] == [0, 1]


def test_a_composite_target_teaches_the_active_branch_alone():
    plain, composite = iteration(), iteration("CompositeTarget")
    taught = torch.cat([~plain.active.any(-1, keepdim=True), plain.active], -1)
    assert_close(composite.target[taught], plain.target[taught])
    assert distance(composite.target[~taught], plain.target[~taught]) > 0.1


def test_a_team_switch_drops_the_return_wherever_any_constraint_is_active():
    plain, switched = (iteration(it, "constraint_weight=1e-12") for it in (None, "TeamSwitch"))
    anyone = plain.active.any(-1)
    assert switched.gradient[anyone].norm() < 1e-6 * plain.gradient[anyone].norm()
    calm = (iteration(it, "z_offset=-1000") for it in (None, "TeamSwitch"))
    assert distance(*(run.gradient for run in calm)) < 1e-6


def test_an_undiscounted_residual_lacks_the_returns_discount():
    plain, undiscounted = iteration(), iteration("UndiscountedResidual")
    term = plain.algorithm.horizon.log_discount * plain.value[:, 0]
    assert distance(plain.residual[:, 0] - undiscounted.residual[:, 0], term) < 1e-3
    assert_close(undiscounted.residual[:, 1:], plain.residual[:, 1:])


def test_the_rates_jacobian_changes_the_costates_and_not_the_values():
    plain, through_the_rate = iteration(), iteration("RateJacobian")
    assert_close(through_the_rate.target, plain.target)
    assert distance(through_the_rate.costate, plain.costate) > 0.5


def test_at_interval_ends_a_constraints_costate_ignores_the_path_between():
    plain, ends = iteration(), iteration("IntervalEnds")
    assert_close(ends.costate[:, 0], plain.costate[:, 0])
    assert distance(ends.costate[:, 1:], plain.costate[:, 1:]) > 1e-2


def test_a_summed_constraints_costate_is_weighed_by_time():
    ends, summed = iteration("IntervalEnds"), iteration("SummedConstraint")
    assert_close(summed.target, ends.target)
    assert distance(summed.costate[:, 1:], ends.costate[:, 1:]) > 0.1


def test_the_max_advantage_only_ever_takes_a_constraints_push_away():
    of_return = iteration(None, "constraint_weight=1e-12").gradient
    plain, maximum = (
        (iteration(it).gradient - of_return).norm(dim=-1) > 1e-3 * of_return.norm(dim=-1)
        for it in (None, "MaxAdvantage")
    )
    assert not (maximum & ~plain).any() and maximum.sum() < 0.95 * plain.sum()


def test_the_critic_alone_misses_dangers_that_the_rollout_saw():
    shares = [outer_report(it, -9.0, 9.0)["branch/constraint"] for it in (None, "CriticAlone")]
    assert shares == [1, 0]


def test_tanh_actors_squash_the_same_network():
    plain, squashed = (iteration(it).algorithm.policy for it in (None, "TanhActors"))
    run = iteration()
    features = run.rollout.features(plain)
    squashed.load_state_dict(plain.state_dict())
    assert distance(squashed.mean(features), plain.mean(features).tanh()) < 1e-6
    assert distance(squashed.mean(features), plain.mean(features)) > 1e-5


def test_network_dynamics_have_no_linear_part():
    plain, network = (iteration(it) for it in (None, "NetworkDynamics"))
    assert not network.algorithm.models.dynamics.linear.any()
    assert network.report["model/dynamics_error"] > 2 * plain.report["model/dynamics_error"]
