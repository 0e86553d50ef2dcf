"""The filter's mathematics, with weights that need no training."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from epi_lightning import EpiError
from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._terms import LateTerms
from epi_lightning.algorithms.epi._guarding import Guarding
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.networks._guard import Guard, SafetyFilter, projected
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy

BOUNDS = {"control_low": (0.1, -3.0), "control_high": (0.7, 5.0)}
TASK = Problem(2, 2, (2,), 1, 0.1, steps=10, **BOUNDS)


def nearest(move, slopes, room):
    box = list(zip(np.minimum(move, 0), np.maximum(move, 0), strict=True))
    faces = {"type": "ineq", "fun": lambda x: room - slopes @ x}
    return minimize(lambda x: np.square(x - move).sum(), 0 * move, bounds=box, constraints=faces).x


@pytest.mark.parametrize(("controls", "faces", "most"), [(1, 4, 1.001), (3, 1, 1.001), (3, 4, 1.1)])
def test_the_projection_is_safe_and_about_as_near_as_a_solvers(controls, faces, most):
    rng = np.random.default_rng(0)
    move, slopes = rng.uniform(-2, 2, (40, controls)), rng.normal(size=(40, faces, controls))
    room = rng.uniform(0, 1, (40, faces))
    found = projected(*map(torch.tensor, (move, slopes, room, 1e-6)), 2 * controls - 1).numpy()
    best = np.array(list(map(nearest, move, slopes, room)))
    assert ((slopes * found[:, None]).sum(-1) <= room + 1e-5).all()
    ours, theirs = (np.linalg.norm(it - move, axis=1).mean() for it in (found, best))
    assert 0.05 < 0.999 * theirs <= ours <= most * theirs


def wall(value):
    """The worst c is `value`, plus the first action less the fallback's, which is about 0."""
    guard = Guard(TASK, Policy(TASK, [4]), [4]).requires_grad_(False)
    guard.network.layers[-1].weight.zero_()
    guard.network.layers[-1].bias.copy_(torch.tensor([value, 1.0, 0.0, -9.0, 0.0, 0.0]))
    guard.fallback.network.layers[-1].weight.zero_()
    return SafetyFilter(guard, TASK)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_safe_proposals_come_back_bit_for_bit_and_others_move_to_the_edge(dtype):
    proposed = np.c_[np.linspace(0.1, 0.7, 61), np.linspace(5, -3, 61) / 3].astype(dtype)
    policy = wall(-0.65)  # which leaves 0.45 of an action above its margin: a control of 0.535
    controls, _ = policy.step(np.zeros((61, 1, 2)), np.full(61, 0.1), proposed=proposed)
    safe = proposed[:, 0] < 0.535
    assert controls.numpy()[safe].tobytes() == proposed[safe].tobytes()
    assert np.array_equal(policy.stepped_in, ~safe)
    # So it is continuous in the proposal, and leaves the harmless control alone.
    np.testing.assert_allclose(controls, proposed.clip(max=[0.535, 9]), atol=1e-5)
    np.testing.assert_allclose(
        policy.constraint_value[:, 0], (proposed[:, 0] - 0.4) / 0.3 - 0.65, atol=1e-5
    )


def test_the_fallback_replaces_a_bad_proposal_and_takes_over_within_the_margin():
    proposed = torch.tensor([[np.nan, 0.0], [0.2, np.inf], [0.2, 7.0], [0.2, 2.0]])
    given = torch.zeros(4, 1, 2), torch.full((4,), 0.1)
    controls, _ = (policy := wall(-0.65)).step(*given, proposed=proposed)
    np.testing.assert_allclose(controls, [[0.4, 1], [0.4, 1], [0.2, 5], [0.2, 2]], atol=1e-5)
    assert policy.stepped_in.tolist() == [True, True, True, False]
    np.testing.assert_allclose(wall(0.01).step(*given, proposed=proposed)[0], [[0.4, 1]] * 4, 1e-5)
    assert policy.step(given[0] * np.nan, given[1], proposed=proposed)[0].isnan().all()
    with pytest.raises(EpiError, match="proposed=controls"):
        policy.step(*given)


def test_a_policy_takes_over_within_the_rates_of_the_acting_control():
    rates = {"first_action": (-1.0, 0.0), "action_rates": (-1.0, 1.0) * 2}
    policy = RememberingPolicy(Problem(2, 2, (2,), 1, 0.1, **rates), [4])
    acting, given = torch.tensor([[[0.9, -0.6]]]), (torch.zeros(1, 1, 2), torch.tensor([0.1]))
    with torch.no_grad():
        taken, _ = policy.step(*given, policy.memory_before(acting))
        np.testing.assert_allclose(taken, [[[0.8, -0.5]]], atol=1e-6)
        assert policy.step(*given)[0][0, 0, 0] == pytest.approx(-0.9)


def test_the_margin_settles_where_the_tail_of_the_overshoots_is_rarer_than_the_risk():
    algorithm, rng = Guarding(EPIConfig(), TASK, LateTerms()), np.random.default_rng(0)
    algorithm.progress, margins = 0.9, []
    for _ in range(60):
        algorithm.take_overshoots(torch.tensor(rng.exponential(0.05, (2048, 1))).float(), 1e-5)
        margins.append(float(algorithm.policy.margin))
    assert np.mean(margins[20:]) == pytest.approx(-0.05 * np.log(1e-6), rel=0.1)
