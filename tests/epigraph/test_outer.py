import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from epi_lightning.epigraph._outer import branch_gap, optimal_z


@given(st.floats(-3, 13, width=32), st.floats(-2, 2, width=32))
def test_z_star_is_what_a_search_finds(return_value, constraint_value):
    grid = torch.linspace(0, 10, 10001, dtype=torch.float64)
    allowed = grid[(return_value - grid).clamp(min=constraint_value) <= 0]
    z, clipped = optimal_z(torch.tensor(return_value), torch.tensor(constraint_value), 0, 10)
    assert z.item() == pytest.approx(allowed[0].item() if len(allowed) else 10, abs=1.1e-3)
    assert clipped.item() == (constraint_value <= 0 and not 0 <= return_value <= 10)


def test_an_offset_is_a_safety_margin():
    return_value, constraint_value = torch.tensor(4.0), torch.tensor([-0.5, -0.21, -0.19, 0.3])
    z, _ = optimal_z(return_value, constraint_value, 0, 10)
    on_constraint = branch_gap(return_value, constraint_value, z + 0.2) > 0
    assert on_constraint.tolist() == [False, False, True, True]
