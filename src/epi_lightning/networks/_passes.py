"""A `StackedMLP`'s passes written out for the CPU, where autograd costs more than small layers do.

Activations are [..., members, width, batch].
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._compiled import compiled

Layers = list[tuple[np.ndarray, np.ndarray]]  # weights [members, in, out], biases [members, 1, out]

_CACHED_ROWS = 512
_ONE, _HALF, _ZERO = np.float32(1), np.float32(0.5), np.float32(0)
_LOG2_E, _FARTHEST = np.float32(np.log2(np.e)), np.float32(60)
_EXPONENT_BIAS, _EXPONENT_PLACE = np.float32(127), np.float32(2**23)
# Of 2^x on [-1/2, 1/2], to float32's precision.
_P0, _P1, _P2, _P3, _P4, _P5 = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 5, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)


@compiled
def _activate(values: np.ndarray, bias: np.ndarray, derivatives: np.ndarray, silu: bool) -> None:
    """In place, on [rows, batch], with up to two derivatives. `exp` would not be vectorised."""
    for row in range(len(values)):
        shift, line = bias[row % len(bias)], values[row]
        gates = derivatives[0, row]
        for at in range(len(line)):
            x = line[at] + shift
            power = min(_FARTHEST, max(-_FARTHEST, -_LOG2_E * x))
            whole = np.floor(power + _HALF)
            r, bits = power - whole, np.int32((whole + _EXPONENT_BIAS) * _EXPONENT_PLACE)
            square = r * r
            rest = _P0 + _P1 * r + square * (_P2 + _P3 * r + square * (_P4 + _P5 * r))
            gate = _ONE / (_ONE + rest * np.int32(bits).view(np.float32))
            gates[at] = gate = gate if silu else (_ONE if x > _ZERO else _ZERO)
            line[at] = x * gate
        if len(derivatives) > 1:
            bends = derivatives[1, row]
            for at in range(len(line)):
                gate = gates[at]
                bends[at] = (_ONE - gate) * (gate + gate + line[at] * (_ONE - gate - gate))
        for at in range(len(line)):
            gates[at] += line[at] * (_ONE - gates[at])


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NumPy's product is slow where it sums over one term."""
    return (np.multiply if left.shape[-1] == 1 else np.matmul)(left, right, order="C")


def _hidden(
    layers: Layers, inputs: np.ndarray, silu: bool, order: int = 1
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each layer's inputs, and each activation's derivatives [order, ...]."""
    values, derivatives, batch = [inputs], [], inputs.shape[-1]
    for weight, bias in layers[:-1]:
        values.append(found := _times(weight.mT, values[-1]))
        derivatives.append(np.empty((order, *found.shape), found.dtype))
        room = derivatives[-1].reshape(order, -1, batch)
        _activate(found.reshape(-1, batch), bias.ravel(), room, silu)
    return values, derivatives


def _output(layers: Layers, hidden: np.ndarray) -> np.ndarray:
    return layers[-1][0].mT @ hidden + layers[-1][1].mT


def _member(layers: Layers, index: int) -> Layers:
    return [(weight[index], bias[index]) for weight, bias in layers]


@np.errstate(all="ignore")
def shared_values(layers: Layers, inputs: np.ndarray, silu: bool, members: int) -> np.ndarray:
    """[batch, in] to the first members' lone outputs [batch, members]."""
    found = np.empty((len(inputs), members), inputs.dtype)
    for index in range(members):
        own = _member(layers, index)
        for start in range(0, len(inputs), _CACHED_ROWS):
            some = slice(start, start + _CACHED_ROWS)
            found[some, index] = _output(own, _hidden(own, inputs[some].T, silu)[0][-1])[0]
    return found


def jacobian(layers: Layers, inputs: np.ndarray, silu: bool, first: np.ndarray) -> np.ndarray:
    """At `inputs` [n, members, in, batch], with `first` in place of the first weights.

    It is [n, outputs, members, the rows of `first`, batch].
    """
    slopes = [it[0, :, None] for it in _hidden(layers, inputs, silu)[1]]
    weights = [first, *(weight for weight, _ in layers[1:-1])]
    last = layers[-1][0].transpose(2, 0, 1)[:, :, None]
    found = _times(np.multiply(weights.pop(), last, order="C"), slopes.pop())
    while weights:
        found *= slopes.pop()
        found = _times(weights.pop(), found)
    return found


class SquaredError(torch.autograd.Function):
    """The mean of `weights` * (output * `used` - `target`)², with gradients in the parameters.

    `inputs` and `target` are [batch, members, size], and `used` is [members, outputs].
    """

    @staticmethod
    @np.errstate(all="ignore")
    def forward(
        ctx: Any, data: tuple[Tensor, ...], layers: Layers, silu: bool, *parameters: Tensor
    ) -> Tensor:
        inputs, target, weights = (it.numpy().transpose(1, 2, 0) for it in data[:3])
        used = data[3].numpy()[..., None]
        values, slopes = _hidden(layers, inputs, silu)
        error = _output(layers, values[-1]) * used - target
        delta = weights * error / error.size
        loss, ones = np.vdot(delta, error), np.ones(len(data[0]), delta.dtype)
        delta *= 2 * used
        ctx.gradients = []
        for weight, _ in reversed(layers):
            ctx.gradients += [(delta @ ones)[:, None], values.pop() @ delta.mT]
            if slopes:
                delta = _times(weight, delta)
                delta *= slopes.pop()[0]
        return torch.from_numpy(np.array(loss))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        factor = float(scale)
        return None, None, None, *(torch.from_numpy(factor * it) for it in ctx.gradients[::-1])


class ValueAndGradient(torch.autograd.Function):
    """Each member's lone output [batch, members] and its gradient [batch, members, in], at shared
    `inputs` [batch, in]. Both can be differentiated in the parameters, if those are given."""

    @staticmethod
    @np.errstate(all="ignore")
    def forward(
        ctx: Any, inputs: Tensor, layers: Layers, silu: bool, *parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        given, members = inputs.numpy().T, len(layers[0][0])
        value = np.empty((members, 1, len(inputs)), given.dtype)
        gradient = np.empty((members, *given.shape), given.dtype)
        ctx.layers, ctx.passes = layers, []
        for index in range(members):
            own = _member(layers, index)
            hidden, derivatives = _hidden(own, given, silu, 2 if parameters else 1)
            value[index], by_hidden = _output(own, hidden[-1]), own[-1][0]
            by_sums: list[np.ndarray] = []
            for (weight, _), both in zip(own[-2::-1], derivatives[::-1], strict=True):
                by_sums.insert(0, by_hidden * both[0])
                both[1:] *= by_hidden
                by_hidden = _times(weight, by_sums[0])
            gradient[index] = by_hidden
            if parameters:
                ctx.passes.append((own, hidden, derivatives, by_sums))
        return torch.from_numpy(value[:, 0].T), torch.from_numpy(gradient.transpose(2, 0, 1))

    @staticmethod
    @torch.autograd.function.once_differentiable
    @np.errstate(all="ignore")
    def backward(ctx: Any, by_value: Tensor, by_gradient: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient's part is the value's derivative along `by_gradient`: a tangent pass."""
        found = [[np.empty_like(it) for it in layer] for layer in ctx.layers]
        of_values, of_gradients = by_value.numpy().T, by_gradient.numpy().transpose(1, 2, 0)
        ones = np.ones(len(by_value), of_values.dtype)
        for index, (own, hidden, derivatives, by_sums) in enumerate(ctx.passes):
            tangents, bent = [np.ascontiguousarray(of_gradients[index])], []
            for (weight, _), (slope, bend) in zip(own[:-1], derivatives, strict=True):
                tangents.append(_times(weight.T, tangents[-1]))
                bent.append(bend * tangents[-1])
                tangents[-1] *= slope
            delta, by_sums = np.ascontiguousarray(of_values[index])[None], [*by_sums, ones[None]]
            for at in reversed(range(len(own))):
                found[at][0][index] = hidden[at] @ delta.T + tangents[at] @ by_sums[at].T
                found[at][1][index] = delta @ ones
                if at:
                    delta = _times(own[at][0], delta)
                    delta *= derivatives[at - 1][0]
                    delta += bent[at - 1]
        return None, None, None, *(torch.from_numpy(it) for layer in found for it in layer)
