"""The epigraph HJB equation on each of its branches. Each is 0 for a policy's true value."""

import torch
from torch import Tensor


def return_hamiltonian(
    value: Tensor, gradient: Tensor, rate: Tensor, cost_rate: Tensor, log_discount: float
) -> Tensor:
    """∇V·f + l + ln γ V.

    It is ∇Ṽ·f - ∂zṼ (l + ln γ z) + ln γ Ṽ at Ṽ = V - z, in which z cancels.
    """
    return (gradient * rate).sum(-1) + cost_rate + log_discount * value


def constraint_residual(
    value: Tensor, gradient: Tensor, rate: Tensor, constraint: Tensor, log_discount: float
) -> Tensor:
    """max(c - V, ∇V·f + ln γ (V - c)): the limit of the discounted running maximum."""
    slack = value - constraint
    return torch.maximum(-slack, (gradient * rate).sum(-1) + log_discount * slack)
