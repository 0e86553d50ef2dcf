"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariances.

On the small regressions that EPI is made of, it reaches an accuracy that Adam does not. It is
written here because the published packages treat a stack of agents' weights as one tensor.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning.networks._mlp import SMALL_WIDTH

_MOMENTUM = 0.9
_SECOND_MOMENTUM = 0.99
_REFRESH = 40  # steps between eigendecompositions, once the first few have passed
_WIDEST = 2048  # a longer axis would need too large a covariance


def _as_matrices(tensor: Tensor) -> Tensor:
    """[members, rows, columns]. Three axes are a stack of matrices, and any other shape is one."""
    if tensor.ndim == 3:
        return tensor
    return tensor.reshape(1, len(tensor) if tensor.ndim > 1 else 1, -1)


def _eigenbasis(covariance: Tensor) -> Tensor:
    size = covariance.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + 1e-30
    # Distinct shifts keep the solver converging where inputs repeat or never vary.
    shifts = torch.linspace(1e-6, 2e-6, covariance.shape[1], device=covariance.device)
    return torch.linalg.eigh(covariance / size + shifts.diag()).eigenvectors.contiguous()


def _unchanged(tensor: Tensor) -> Tensor:
    return tensor


def _gram(matrix: Any) -> Any:
    # The copy keeps NumPy from its symmetric product, which is slower at these sizes.
    return matrix * matrix.mT if matrix.shape[-1] == 1 else matrix @ (1 * matrix).mT


def _bases(state: dict[str, Any], view: Callable[[Tensor], Any]) -> list[Any]:
    return [view(state[key]) if key in state else None for key in ("rows_basis", "columns_basis")]


def _rotate(bases: list[Any], matrix: Any, back: bool = False) -> Any:
    left, right = bases
    if left is not None:
        matrix = (left if back else left.mT) @ matrix
    return matrix if right is None else matrix @ (right.mT if back else right)


class SOAP(torch.optim.Optimizer):
    """For parameters of any shape. A vector, or a very long axis, is plain Adam's."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad(), np.errstate(all="ignore"):
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, _as_matrices(parameter.grad), group["lr"])
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, rate: float) -> None:
        state = self.state[parameter]
        members, rows, columns = gradient.shape
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            if 1 < rows <= _WIDEST:
                state["rows"] = gradient.new_zeros(members, rows, rows)
            if rows > 1 and 1 < columns <= _WIDEST:
                state["columns"] = gradient.new_zeros(members, columns, columns)
        step = state["step"] = int(state["step"]) + 1
        refresh = step % _REFRESH == 0 or (step < _REFRESH and step.bit_count() == 1)
        small = gradient.is_cpu and max(rows, columns) <= SMALL_WIDTH
        view: Any = Tensor.numpy if small else _unchanged
        slope, mean, square = view(gradient), view(state["mean"]), view(state["square"])
        axes = [axis for axis in ("rows", "columns") if axis in state]
        for axis in axes:
            covariance, oriented = view(state[axis]), slope if axis == "rows" else slope.mT
            covariance *= _SECOND_MOMENTUM
            covariance += _gram(oriented)
        if refresh and axes:
            unrotated = _rotate(_bases(state, _unchanged), state["mean"], back=True)
            state.update({f"{axis}_basis": _eigenbasis(state[axis]) for axis in axes})
            state["mean"].copy_(_rotate(_bases(state, _unchanged), unrotated))
        bases = _bases(state, view)
        rotated = _rotate(bases, slope)
        mean += (1 - _MOMENTUM) * (rotated - mean)
        square += (1 - _SECOND_MOMENTUM) * (rotated * rotated - square)
        direction = _rotate(bases, mean / (square**0.5 + 1e-9), back=True)
        correction = (1 - _SECOND_MOMENTUM**step) ** 0.5 / (1 - _MOMENTUM**step)
        moved = torch.as_tensor(direction.reshape(parameter.shape))
        parameter.add_(moved, alpha=-rate * correction)
