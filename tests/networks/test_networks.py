import numpy as np
import pytest
import torch

from epi_lightning._problem import Problem
from epi_lightning.algorithms.core._replay import Replay
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._policy import Policy
from epi_lightning.networks._soap import SOAP


def test_the_normaliser_matches_numpy_and_leaves_a_constant_alone():
    samples = torch.randn(300, 3) * torch.tensor([1e-3, 50, 0]) + torch.tensor([0, 1e3, 0.3])
    normaliser = Normaliser(3)
    for part in samples.split(70):
        normaliser.update(part)
    np.testing.assert_allclose(normaliser.mean, samples.double().numpy().mean(0), rtol=1e-5)
    np.testing.assert_allclose(normaliser.std, [*samples.double().numpy().std(0)[:2], 1], rtol=1e-5)


def test_an_actor_depends_on_its_own_observation_and_on_dt():
    policy = Policy(Problem(4, 3, (2, 1), 1, 0.1), [8])
    observation, dt = torch.randn(5, 2, 3), torch.full((5,), 0.1)
    changed = observation.clone()
    changed[:, 1] += 1
    before, after = policy(observation, dt), policy(changed, dt)
    assert torch.equal(before[:, 0], after[:, 0])
    assert (before[:, 1, 0] != after[:, 1, 0]).all()
    assert (before[:, 1, 1] == 0).all()
    assert not torch.equal(before, policy(observation, 2 * dt))


def least_squares_error(optimiser_class, members=1):
    torch.manual_seed(1)
    mixing = torch.linalg.qr(torch.randn(12, 12)).Q * torch.logspace(0, -2.5, 12)
    inputs, true = torch.randn(256, 12) @ mixing.T, torch.randn(12, 4)
    weight = torch.zeros(members, 12, 4, requires_grad=True)
    sizes = torch.tensor([1.0, 7.0])[:members, None, None]
    optimiser = optimiser_class([weight], lr=0.05)
    for _ in range(300):
        weight.grad = None
        (inputs @ (weight - sizes * true)).square().mean((1, 2)).sum().backward()
        optimiser.step()
    return (weight[0] - true).norm().item()


def test_soap_solves_an_ill_conditioned_regression_that_adam_does_not():
    assert least_squares_error(SOAP) < least_squares_error(torch.optim.Adam) / 5


def test_soap_is_adam_where_there_is_nothing_to_rotate():
    ours, theirs = (torch.ones(2, 1, 3, requires_grad=True) for _ in range(2))
    optimisers = SOAP([ours], 0.1), torch.optim.Adam([theirs], 0.1, betas=(0.9, 0.99))
    for _ in range(20):
        ours.grad = theirs.grad = torch.randn(2, 1, 3)
        for optimiser in optimisers:
            optimiser.step()
    torch.testing.assert_close(ours, theirs)


def test_soap_takes_any_module_and_treats_a_matrix_as_a_stack_of_one():
    nn = torch.nn
    module = nn.Sequential(nn.Conv2d(1, 2, 2), nn.Flatten(), nn.LayerNorm(8), nn.Linear(8, 3))
    scale = nn.Parameter(torch.tensor(1.0))
    stacked = module[-1].weight.detach()[None].clone().requires_grad_()
    optimiser = SOAP([*module.parameters(), scale, stacked], 0.02)
    inputs, wanted, losses = torch.randn(6, 1, 3, 3), torch.randn(6, 3), []
    for _ in range(80):
        optimiser.zero_grad()
        losses.append((scale * module(inputs) - wanted).square().mean())
        losses[-1].backward()
        stacked.grad = module[-1].weight.grad[None].clone()
        optimiser.step()
    assert losses[-1] < losses[0] / 20
    assert torch.equal(stacked[0], module[-1].weight)


def test_the_replay_keeps_the_newest_rows_and_draws_alike_when_restored():
    replay, restored = Replay(batches=2), Replay(batches=2)
    for start in (0, 3, 6):
        replay.extend(4, torch.arange(start, start + 3.0))
    assert replay.dump().flatten().tolist() == pytest.approx(range(1, 9))
    restored.restore(replay.dump())
    draws = []
    for each in (replay, restored):
        each.extend(4, torch.tensor([20.0]))
        draws += each.sample(50, torch.Generator().manual_seed(0))
    assert torch.equal(*draws)
    assert set(draws[0].tolist()) == {2, 3, 4, 5, 6, 7, 8, 20}


@pytest.mark.parametrize("shape", [(3, 5, 4), (2, 1, 4), (2, 5, 1), (4, 3), (6,), ()])
def test_soaps_compiled_step_is_its_torch_step(shape):
    """Doubles take the torch form. Both go on from one state, as eigenvectors are not unique."""
    torch.manual_seed(0)
    single = torch.nn.Parameter(torch.randn(shape))
    fast = SOAP([single], 0.1)
    for step in range(39):
        if step == 32:
            double = torch.nn.Parameter(single.detach().double())
            (plain := SOAP([double], 0.1)).load_state_dict(fast.state_dict())
        single.grad = torch.randn(shape)
        fast.step()
        if step >= 32:
            double.grad = single.grad.double()
            plain.step()
    torch.testing.assert_close(single, double.float())
    torch.testing.assert_close(
        fast.state[single], plain.state[double], check_dtype=False, atol=1e-4, rtol=1e-4
    )
