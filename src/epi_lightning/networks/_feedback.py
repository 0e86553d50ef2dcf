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


def action_slopes(policy: Policy, seen: Tensor, dt: Tensor) -> Tensor:
    """Of each agent's mean in what it has `seen`, [action_dim, batch, agents, size]."""
    with torch.enable_grad():
        seen = seen.detach().contiguous().requires_grad_()
        parts = policy.mean(policy.features(seen, dt)).unbind(-1)
        return torch.stack(
            [torch.autograd.grad(it.sum(), seen, retain_graph=True)[0] for it in parts]
        )


def observation_jacobian(observe: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """∂o/∂x along a rollout: for each step, [agents * obs, d] or one such for each episode."""
    flat = state.flatten(0, 1).detach()
    if (constant := _constant_jacobian(observe, flat, observe(flat).detach())) is not None:
        return constant.flatten(1).T.expand(len(state), -1, -1)
    with torch.enable_grad():
        entries = observe(flat.requires_grad_()).flatten(1).sum(0)
        rows = [torch.autograd.grad(entry, flat, retain_graph=True)[0] for entry in entries]
    return torch.stack(rows, 1).unflatten(0, state.shape[:2])


def policy_jacobian(
    policy: Policy, observe: Callable[[Tensor], Tensor], state: Tensor, dt: Tensor, seen: Tensor
) -> Tensor:
    """∂mean/∂x, [batch, agents * action_dim, d]. What was `seen` includes the sensors' errors."""
    slopes, state = action_slopes(policy, seen, dt), state.detach()
    if (constant := _constant_jacobian(observe, state, observe(state).detach())) is not None:
        return torch.einsum("anio,dio->niad", slopes, constant).flatten(1, 2)
    with torch.enable_grad():
        observation = observe(state.requires_grad_())
        rows = [
            torch.autograd.grad(observation, state, slope * only, retain_graph=True)[0]
            for only in torch.eye(seen.shape[1], device=state.device)[:, :, None]
            for slope in slopes
        ]
    return torch.stack(rows, 1)
