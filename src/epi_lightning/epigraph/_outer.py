"""The outer problem: the least budget z for which max(V_cons, V_ret - z) <= 0."""

import torch
from torch import Tensor


def optimal_z(
    return_value: Tensor, constraint_value: Tensor, z_min: float, z_max: float
) -> tuple[Tensor, Tensor]:
    """z*, and where a feasible state's z* had to be clipped to the range.

    No budget helps where V_cons > 0, so z* is z_max there. The arguments broadcast.
    """
    feasible = constraint_value <= 0
    clipped = feasible & ((return_value < z_min) | (return_value > z_max))
    return torch.where(feasible, return_value.clamp(z_min, z_max), z_max), clipped


def branch_gap(return_value: Tensor, constraint_value: Tensor, z: Tensor) -> Tensor:
    """Positive where the constraint is the larger argument of max(V_cons, V_ret - z)."""
    return constraint_value - (return_value - z)
