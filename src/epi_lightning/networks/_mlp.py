"""Independent MLPs, one for each agent or critic head, run as one batched product."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": functional.silu,
    "relu": functional.relu,
}
# A layer of so few outputs is several times faster when transposed. That rounds differently, so a
# stored policy never does it.
_NARROW = 4
SMALL_WIDTH = 128  # up to which a layer's products cost less in NumPy than in torch


class _Layer(nn.Module):
    def __init__(self, members: int, inputs: int, outputs: int, gain: float) -> None:
        super().__init__()
        bound = gain * math.sqrt(3 / inputs)
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))


class StackedMLP(nn.Module):
    """Maps [members, batch, inputs] to [members, batch, outputs]."""

    def __init__(
        self,
        members: int,
        inputs: int,
        hidden: Sequence[int],
        outputs: int,
        activation: str = "silu",
        output_gain: float = 0.1,
    ) -> None:
        super().__init__()
        self.members, self.activation = members, activation
        shapes = list(pairwise([inputs, *hidden, outputs]))
        gains = [1.0] * len(hidden) + [output_gain]
        layers = [_Layer(members, *shape, gain) for shape, gain in zip(shapes, gains, strict=True)]
        self.layers = nn.ModuleList(layers)

    def weights(self) -> list[tuple[Tensor, Tensor]]:
        return [(layer.weight, layer.bias) for layer in self.layers.children()]  # type: ignore[misc]

    def forward(self, inputs: Tensor) -> Tensor:
        """`inputs` may be for the first few members alone."""
        weights, members = self.weights(), inputs.shape[0]
        if members != self.members:
            weights = [(weight[:members], bias[:members]) for weight, bias in weights]
        weight, bias = weights[0]
        output = torch.baddbmm(bias, inputs, weight)
        for weight, bias in weights[1:]:
            hidden = _ACTIVATIONS[self.activation](output)
            if self.training and weight.shape[-1] <= _NARROW:
                output = torch.baddbmm(bias.mT, weight.mT.contiguous(), hidden.mT).mT
            else:
                output = torch.baddbmm(bias, hidden, weight)
        return output

    def tensors(self) -> list[Tensor]:
        """The weights and biases as the layers use them, even if a user has parametrised them."""
        return [tensor for layer in self.weights() for tensor in layer]

    def arrays(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Views of the weights and biases, if `_passes` can stand in for `forward`."""
        weights = self.weights()
        plain = type(self) is StackedMLP and len(weights) > 1
        small = all(weight.shape[-1] <= SMALL_WIDTH for weight, _ in weights)
        if not (plain and small and weights[0][0].is_cpu and weights[0][0].dtype == torch.float32):
            return None
        return [(weight.detach().numpy(), bias.detach().numpy()) for weight, bias in weights]

    def shared(self, inputs: Tensor, members: int | None = None) -> Tensor:
        """Give every member the same inputs: [..., inputs] to [..., members, outputs]."""
        members = members or self.members
        flat = inputs.reshape(1, -1, inputs.shape[-1]).expand(members, -1, -1)
        return self(flat).transpose(0, 1).reshape(*inputs.shape[:-1], members, -1)

    def each(self, inputs: Tensor) -> Tensor:
        """Give every member its own: [batch, members, inputs] to [batch, members, outputs]."""
        return self(inputs.transpose(0, 1)).transpose(0, 1)

    @torch.no_grad()
    def jacobian_factors(self, inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """A lone member's weights [out, in] and hidden slopes [..., width], last layer first.

        Their alternating product is the Jacobian at `inputs`, which a costate recursion can
        then apply one time step at a time without autograd.
        """
        weights, slopes = self.weights(), []
        for weight, bias in weights[:-1]:
            with torch.enable_grad():
                before = (inputs.detach() @ weight[0].detach() + bias[0].detach()).requires_grad_()
                inputs = _ACTIVATIONS[self.activation](before)
                slopes.append(torch.autograd.grad(inputs.sum(), before)[0])
        return [weight[0].T.contiguous() for weight, _ in reversed(weights)], slopes[::-1]
