"""A `StackedMLP`'s passes written out for the CPU, where autograd costs more than small layers do.

Activations are [..., members, width, batch].
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._compiled import compiled

Layers = list[tuple[np.ndarray, np.ndarray]]  # weights [members, in, out], biases [members, 1, out]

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
def _activate(values: np.ndarray, bias: np.ndarray, slopes: np.ndarray, silu: bool) -> None:
    """In place, on [rows, batch]. A call of `exp` would not be vectorised."""
    for row in range(len(values)):
        shift = bias[row % len(bias)]
        for at in range(values.shape[1]):
            x = values[row, at] + shift
            power = min(_FARTHEST, max(-_FARTHEST, -_LOG2_E * x))
            whole = np.floor(power + _HALF)
            r, bits = power - whole, np.int32((whole + _EXPONENT_BIAS) * _EXPONENT_PLACE)
            square = r * r
            rest = _P0 + _P1 * r + square * (_P2 + _P3 * r + square * (_P4 + _P5 * r))
            gate = _ONE / (_ONE + rest * np.int32(bits).view(np.float32))
            gate = gate if silu else (_ONE if x > _ZERO else _ZERO)
            values[row, at] = x * gate
            slopes[row, at] = gate + x * gate * (_ONE - gate)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right  # NumPy's is slow on those


def _hidden(layers: Layers, inputs: np.ndarray, silu: bool) -> tuple[list[Any], list[Any]]:
    """Each layer's inputs, and each activation's slopes."""
    values, slopes, batch = [inputs], [], inputs.shape[-1]
    for weight, bias in layers[:-1]:
        values.append(np.ascontiguousarray(weight.mT @ values[-1]))
        slopes.append(np.empty_like(values[-1]))
        _activate(values[-1].reshape(-1, batch), bias.ravel(), slopes[-1].reshape(-1, batch), silu)
    return values, slopes


def jacobian(layers: Layers, inputs: np.ndarray, silu: bool) -> np.ndarray:
    """At `inputs` [n, members, in, batch], in the first layer's outputs.

    It is [n, outputs, members, width, batch].
    """
    slopes = _hidden(layers, inputs, silu)[1]
    found = layers[-1][0].transpose(2, 0, 1)[..., None] * slopes[-1][:, None]
    for (weight, _), slope in zip(layers[-2:0:-1], slopes[-2::-1], strict=True):
        found = weight @ found
        found *= slope[:, None]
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
        error = (layers[-1][0].mT @ values[-1] + layers[-1][1].mT) * used - target
        delta = weights * error / error.size
        loss, ones = np.vdot(delta, error), np.ones(len(data[0]), delta.dtype)
        delta *= 2 * used
        ctx.gradients = []
        for weight, _ in reversed(layers):
            ctx.gradients += [(delta @ ones)[:, None], values.pop() @ delta.mT]
            if slopes:
                delta = _times(weight, delta)
                delta *= slopes.pop()
        return torch.from_numpy(np.array(loss))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        factor = float(scale)
        return None, None, None, *(torch.from_numpy(factor * it) for it in ctx.gradients[::-1])
