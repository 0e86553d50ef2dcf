"""Centralised value functions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._normaliser import Normaliser
from epi_lightning.networks._passes import ValueAndGradient, shared_values


class Critics(nn.Module):
    """Independent scalar heads on the state, each with a value normaliser of its own."""

    def __init__(
        self, heads: int, inputs: int, hidden: Sequence[int], activation: str = "silu"
    ) -> None:
        super().__init__()
        self.inputs = Normaliser(inputs)
        self.values = Normaliser(heads)
        # Zero at first: before any data, no other value is right in every task's units.
        self.network = StackedMLP(heads, inputs, hidden, 1, activation, output_gain=0.0)

    @property
    def gradient_unit(self) -> Tensor:
        """[heads, d]: the gradient of a value that moves one deviation as the state does."""
        return self.values.std[:, None] / self.inputs.std

    def forward(self, state: Tensor, heads: int | None = None) -> Tensor:
        """[..., d] to [..., heads], in the task's units. `heads` asks for the first few alone."""
        network, inputs = self.network, self.inputs(state)
        if not torch.is_grad_enabled() and (layers := network.arrays()):
            rows, count = inputs.reshape(-1, inputs.shape[-1]).numpy(), heads or network.members
            found = shared_values(layers, rows, network.activation == "silu", count)
            normalised = torch.from_numpy(found).view(*state.shape[:-1], count)
        else:
            normalised = network.shared(inputs, heads)[..., 0]
        return normalised * self.values.std[:heads] + self.values.mean[:heads]

    def with_gradient(self, state: Tensor, trainable: bool = False) -> tuple[Tensor, Tensor]:
        """Values [..., heads] and their gradients in the state [..., heads, d]."""
        network, heads, leading = self.network, self.network.members, state.shape[:-1]
        flat = self.inputs(state.detach()).reshape(-1, state.shape[-1])
        if len(flat) and (layers := network.arrays()):
            trained = network.tensors() if trainable else ()
            value, slope = ValueAndGradient.apply(
                flat, layers, network.activation == "silu", *trained
            )
        else:
            with torch.enable_grad():
                copies = flat.expand(heads, -1, -1).requires_grad_()
                output = network(copies)
                (slope,) = torch.autograd.grad(output.sum(), copies, create_graph=trainable)
            value, slope = (
                (output if trainable else output.detach())[..., 0].T,
                slope.transpose(0, 1),
            )
        value, gradient = self.values.restore(value), slope * self.gradient_unit
        return value.reshape(*leading, heads), gradient.reshape(*leading, heads, -1)
