"""The outer problem: the least budget z for which max(V_cons, V_ret - z) <= 0."""

import torch
from torch import Tensor


def optimal_z(v_ret: Tensor, v_cons: Tensor, z_min: float, z_max: float) -> tuple[Tensor, Tensor]:
    """z*, and where a feasible state's z* had to be clipped to the range.

    No budget helps where V_cons > 0, so z* is z_max there. The arguments broadcast.
    """
    feasible = v_cons <= 0
    clipped = feasible & ((v_ret < z_min) | (v_ret > z_max))
    return torch.where(feasible, v_ret.clamp(z_min, z_max), z_max), clipped


def branch_gap(v_ret: Tensor, v_cons: Tensor, z: Tensor) -> Tensor:
    """Positive where the constraint is the larger argument of max(V_cons, V_ret - z)."""
    return v_cons - (v_ret - z)
