"""How the actors' actions move with the state."""

from collections.abc import Callable

import torch
from torch import Tensor

from epi_lightning.networks._policy import Policy


def _constant_jacobian(
    observe: Callable[[Tensor], Tensor], state: Tensor, observation: Tensor
) -> Tensor | None:
    """∂o/∂x [d, agents, obs] if observations are affine across this batch, as most are."""
    steps = state.std(0, correction=0) + 1e-3 * state[0].abs()
    steps = steps.where(steps > 0, 1.0)
    jacobian = (observe(state[0] + steps.diag()) - observation[0]) / steps[:, None, None]
    moved = observation - observation[0]
    missed = ((state - state[0]) @ jacobian.flatten(1)).view_as(moved) - moved
    return jacobian if (missed.abs().amax(0) <= 1e-3 * moved.abs().amax(0)).all() else None


def policy_jacobian(
    policy: Policy, observe: Callable[[Tensor], Tensor], state: Tensor, dt: Tensor
) -> Tensor:
    """∂mean/∂x, [batch, agents * action_dim, d]."""
    with torch.enable_grad():
        seen = observe(state.detach()).detach().contiguous().requires_grad_()
        parts = policy.mean(policy.features(seen, dt)).unbind(-1)
        slopes = [torch.autograd.grad(part.sum(), seen, retain_graph=True)[0] for part in parts]
    if (constant := _constant_jacobian(observe, state, seen.detach())) is not None:
        return torch.einsum("anio,dio->niad", torch.stack(slopes), constant).flatten(1, 2)
    with torch.enable_grad():
        state = state.detach().requires_grad_()
        observation = observe(state)
        rows = [
            torch.autograd.grad(observation, state, slope * only, retain_graph=True)[0]
            for only in torch.eye(seen.shape[1], device=state.device)[:, :, None]
            for slope in slopes
        ]
    return torch.stack(rows, 1)
