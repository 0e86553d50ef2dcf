"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariances.

On the small regressions that EPI is made of, it reaches an accuracy that Adam does not. It is
written here because the published packages treat a stack of agents' weights as one tensor.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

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


class SOAP(torch.optim.Optimizer):
    """For parameters of any shape. A vector, or a very long axis, is plain Adam's."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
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
        for axis, oriented in (("rows", gradient), ("columns", gradient.mT)):
            if axis in state:
                state[axis].baddbmm_(oriented, oriented.mT, beta=_SECOND_MOMENTUM)
        if refresh and ("rows" in state or "columns" in state):
            mean = self._rotate(state, state["mean"], back=True)
            for axis in ("rows", "columns"):
                if axis in state:
                    state[f"{axis}_basis"] = _eigenbasis(state[axis])
            state["mean"] = self._rotate(state, mean)
        rotated = self._rotate(state, gradient)
        mean = state["mean"].lerp_(rotated, 1 - _MOMENTUM)
        square = state["square"].lerp_(rotated.square(), 1 - _SECOND_MOMENTUM)
        direction = self._rotate(state, mean / square.sqrt().add_(1e-9), back=True)
        correction = (1 - _SECOND_MOMENTUM**step) ** 0.5 / (1 - _MOMENTUM**step)
        parameter.add_(direction.view(parameter.shape), alpha=-rate * correction)

    @staticmethod
    def _rotate(state: dict[str, Any], matrix: Tensor, back: bool = False) -> Tensor:
        left, right = state.get("rows_basis"), state.get("columns_basis")
        if left is not None:
            matrix = torch.bmm(left if back else left.mT, matrix)
        return matrix if right is None else torch.bmm(matrix, right.mT if back else right)
