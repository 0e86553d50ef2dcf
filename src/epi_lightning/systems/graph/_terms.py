"""Graphs as the learner takes them: torch functions with gradients, and f's sparse slopes."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import Slopes, SparseConstraint
from epi_lightning.systems.graph._operations import nonzeros
from epi_lightning.systems.graph._tape import Tape


def _apply(tape: Tape, *parts: Tensor, finite: bool = False) -> Tensor:
    """From [..., size] each, on any device, to [..., outputs] like the first."""
    joined = (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).detach()
    found = torch.from_numpy(tape(joined.reshape(-1, joined.shape[-1]).cpu().numpy())).to(parts[0])
    # There is no slope at some points, as for a length at the origin.
    found = found.nan_to_num_(0.0, 0.0, 0.0) if finite else found
    return found.view(*joined.shape[:-1], found.shape[-1])


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: "Term", given: Tensor) -> Tensor:
        ctx.term = term
        ctx.save_for_backward(given)
        return _apply(term.values, given)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor]:
        return None, _apply(ctx.term.gradients, *ctx.saved_tensors, weights, finite=True)


class Term:
    """`outputs` as a function of tensors [..., size], which together hold the symbols `inputs`."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        self._inputs, self._outputs = inputs, outputs

    @cached_property
    def values(self) -> Tape:
        return Tape(self._inputs, self._outputs)

    @cached_property
    def gradients(self) -> Tape:
        weights = ca.SX.sym("weights", self._outputs.numel())
        gradient = ca.gradient(ca.dot(weights, self._outputs), self._inputs)
        return Tape(ca.vertcat(self._inputs, weights), gradient)

    @cached_property
    def _jacobian(self) -> tuple[np.ndarray, np.ndarray, Tape]:
        jacobian = ca.jacobian(self._outputs, self._inputs)
        rows, columns = (np.array(it, dtype=np.int64) for it in jacobian.sparsity().get_triplet())
        return rows, columns, Tape(self._inputs, ca.SX(ca.vertcat(*nonzeros(jacobian))))

    def __call__(self, *parts: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() and any(part.requires_grad for part in parts)):
            return _apply(self.values, *parts)
        return _Differentiated.apply(self, parts[0] if len(parts) == 1 else torch.cat(parts, -1))

    def slopes(self, *parts: Tensor) -> Slopes:
        rows, columns, tape = self._jacobian
        return Slopes(rows, columns, _apply(tape, *parts, finite=True))


def sparse_constraint(state: ca.SX, constraints: ca.SX) -> SparseConstraint:
    places = {it.element_hash(): place for place, it in enumerate(ca.vertsplit(state))}
    rows, columns, copies, outputs = [], [], [], []
    for row, constraint in enumerate(ca.vertsplit(constraints)):
        # A Jacobian's pattern would miss what is only compared. A constant reads any component.
        read = [places[it.element_hash()] for it in ca.symvar(constraint)] or [0]
        copies.append(ca.SX.sym("copy", len(read)))
        outputs.append(ca.substitute(constraint, state[read], copies[-1]))
        rows += [row] * len(read)
        columns += read
    term = Term(ca.vertcat(*copies), ca.vertcat(*outputs))
    return SparseConstraint(np.array(rows, np.int64), np.array(columns, np.int64), term)
