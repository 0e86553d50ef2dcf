"""The passes that are written out for the CPU, against autograd in doubles."""

import copy

import pytest
import torch
from support import distance

from epi_lightning.networks._critics import Critics
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._passes import SquaredError, jacobian

pytestmark = pytest.mark.parametrize(
    ("hidden", "activation"), [([7], "silu"), ([9, 1, 5], "silu"), ([8, 6], "relu")]
)


def with_double(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter)
    return module, copy.deepcopy(module).double()


def assert_same_gradients(modules, losses):
    pairs = zip(modules, losses, strict=True)
    found, wanted = (torch.autograd.grad(3 * loss, list(it.parameters())) for it, loss in pairs)
    assert max(map(distance, found, wanted)) < 1e-5


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_actors_regression_and_jacobian(hidden, activation, outputs):
    network, double = networks = with_double(StackedMLP(3, 4, hidden, outputs, activation))
    inputs, target, silu = (
        3 * torch.randn(37, 3, 4),
        torch.randn(37, 3, outputs),
        activation == "silu",
    )
    weights, used = torch.rand(37, 1, 1), torch.ones(3, outputs).tril()
    data, layers = (inputs, target, weights, used), network.arrays()
    found = SquaredError.apply(data, layers, silu, *network.parameters())
    output = double.each(given := inputs.double().requires_grad_())
    wanted = (weights * (output * used - target).square()).mean()
    assert found.item() == pytest.approx(wanted.item(), rel=1e-5)

    slopes = jacobian(layers, inputs.permute(1, 2, 0)[None].numpy(), silu, layers[0][0])[0]
    for slope, part in zip(slopes, output.unbind(-1), strict=True):
        (exact,) = torch.autograd.grad(part.sum(), given, retain_graph=True)
        assert distance(torch.from_numpy(slope), exact.permute(1, 2, 0)) < 1e-5
    assert_same_gradients(networks, (found, wanted))


def test_a_loss_on_the_critics_values_and_gradients(hidden, activation):
    both = with_double(Critics(3, 4, hidden, activation))
    assert [it.network.arrays() is None for it in both] == [False, True]
    state, aim = 3 * torch.randn(2, 300, 4), torch.randn(2, 300, 3, 4)
    state[0, 0] *= 100  # far into the activations' tails
    found, wanted = both[0].with_gradient(state, True), both[1].with_gradient(state.double(), True)
    with torch.no_grad():
        assert max(map(distance, found, wanted)) < 1e-5
        assert distance(both[0](state, 2), wanted[0][..., :2]) < 1e-5
    losses = [
        (value * aim[..., 0] + (slope * aim).sum(-1)).sum() for value, slope in (found, wanted)
    ]
    assert_same_gradients(both, losses)
