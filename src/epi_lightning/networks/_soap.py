"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariances.

On the small regressions that EPI is made of, it reaches an accuracy that Adam does not. It is
written here because the published packages treat a stack of agents' weights as one tensor.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._compiled import compiled
from epi_lightning.networks._mlp import SMALL_WIDTH

_MOMENTUM = 0.9
_SECOND_MOMENTUM = 0.99
_REFRESH = 40  # steps between eigendecompositions, once the first few have passed
_WIDEST = 2048  # a longer axis would need too large a covariance
_FLOOR = 1e-9  # of the root of the second moment
_MATRICES = "mean", "square", "rows", "columns", "rows_basis", "columns_basis"
_NONE = np.zeros((0, 0, 0), np.float32)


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


@compiled
def _add_gram(covariance: np.ndarray, product: np.ndarray) -> None:
    for row in range(len(product)):
        for at in range(len(product)):
            covariance[row, at] = (
                np.float32(_SECOND_MOMENTUM) * covariance[row, at] + product[row, at]
            )


@compiled
def _small_step(
    weights: np.ndarray,
    gradient: np.ndarray,
    rate: float,
    mean: np.ndarray,
    square: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """`SOAP._update` between refreshes, where torch's calls would cost more than their work."""
    for member in range(len(gradient)):
        matrix = gradient[member]
        if len(rows):
            _add_gram(rows[member], np.dot(matrix, matrix.T))
        if len(columns):
            _add_gram(columns[member], np.dot(matrix.T, matrix))
        matrix = np.dot(left[member].T, matrix) if len(left) else matrix.copy()
        matrix = np.dot(matrix, right[member]) if len(right) else matrix
        for row in range(len(matrix)):
            for at in range(matrix.shape[1]):
                slope, first, second = (
                    matrix[row, at],
                    mean[member, row, at],
                    square[member, row, at],
                )
                first += np.float32(1 - _MOMENTUM) * (slope - first)
                second += np.float32(1 - _SECOND_MOMENTUM) * (slope * slope - second)
                mean[member, row, at], square[member, row, at] = first, second
                matrix[row, at] = first / (np.sqrt(second) + np.float32(_FLOOR))
        matrix = np.dot(left[member], matrix) if len(left) else matrix
        matrix = np.dot(matrix, right[member].T) if len(right) else matrix
        for row in range(len(matrix)):
            for at in range(matrix.shape[1]):
                weights[member, row, at] -= np.float32(rate) * matrix[row, at]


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
        rate *= (1 - _SECOND_MOMENTUM**step) ** 0.5 / (1 - _MOMENTUM**step)
        plain = gradient.is_cpu and gradient.dtype == torch.float32 and parameter.is_contiguous()
        if plain and max(rows, columns) <= SMALL_WIDTH and not refresh:
            held = (state[key].numpy() if key in state else _NONE for key in _MATRICES)
            weights = parameter.numpy().reshape(members, rows, columns)
            _small_step(weights, gradient.contiguous().numpy(), rate, *held)
            torch.autograd.graph.increment_version(parameter)
            return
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
        direction = self._rotate(state, mean / square.sqrt().add_(_FLOOR), back=True)
        parameter.add_(direction.view(parameter.shape), alpha=-rate)

    @staticmethod
    def _rotate(state: dict[str, Any], matrix: Tensor, back: bool = False) -> Tensor:
        left, right = state.get("rows_basis"), state.get("columns_basis")
        if left is not None:
            matrix = torch.bmm(left if back else left.mT, matrix)
        return matrix if right is None else torch.bmm(matrix, right.mT if back else right)
