"""CPO's step (Achiam et al., 2017): minimise g·x where c + b·x <= 0 and x·Hx / 2 <= δ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

CASES = ("unconstrained", "slack", "binding", "recovery")
_NEGLIGIBLE = 1e-16


def conjugate_gradient(product: Callable[[Tensor], Tensor], wanted: Tensor, steps: int) -> Tensor:
    """Approaches the x with product(x) = wanted."""
    solution, residual, direction = torch.zeros_like(wanted), wanted, wanted
    size = first = residual @ residual
    for _ in range(steps):
        if size <= 1e-12 * first or size < _NEGLIGIBLE:
            break
        curved = product(direction)
        length = size / (direction @ curved)
        solution, residual = solution + length * direction, residual - length * curved
        size, previous = residual @ residual, size
        direction = residual + size / previous * direction
    return solution


def constrained_step(
    g: Tensor, b: Tensor, natural_g: Tensor, natural_b: Tensor, c: float, delta: float
) -> tuple[Tensor, str]:
    """The step and its case, given H⁻¹g and H⁻¹b."""
    q, r, s = float(g @ natural_g), float(g @ natural_b), float(b @ natural_b)
    plain = -math.sqrt(2 * delta / max(q, _NEGLIGIBLE)) * natural_g
    if s < _NEGLIGIBLE:
        return plain, "unconstrained"
    room = 2 * delta - c**2 / s  # of the trust region, left once the constraint is just met
    if room < 0:
        if c < 0:
            return plain, "unconstrained"
        return -math.sqrt(2 * delta / s) * natural_b, "recovery"
    if c + float(b @ plain) <= 0:
        return plain, "slack"
    # Both bind. This is -H⁻¹(g + νb) / λ at the dual's optimum, in a form safe where g ∥ b.
    across = q - r**2 / s
    length = math.sqrt(room / across) if across > 1e-6 * q + _NEGLIGIBLE else 0.0
    return -c / s * natural_b - length * (natural_g - r / s * natural_b), "binding"
