"""Iterative LQR with bounded controls, on a batch of trajectories at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from epi_lightning.planning._problem import ControlProblem

_NUDGE = 0.01  # of each input's unit: wide enough to round off a kink in the cost
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.0)
_DAMPING_AFTER = (0.3, 0.7, 1.5, 3.0, 5.0, 10.0)  # factors, for each step size that wins
_LEAST_DAMPING, _MOST_DAMPING = 0.01, 3.0


@dataclass
class Plans:
    """[steps, episodes, ...]. `states` has the last one too."""

    states: Tensor
    actions: Tensor
    dt: Tensor
    gains: Tensor  # [.., actions, d]: how each action should answer a deviation of the state


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _stage_derivatives(
    problem: ControlProblem, states: Tensor, actions: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """Slopes, and curvatures along each axis, by central differences."""
    size, point = states.shape[-1], torch.cat([states[1:], actions], -1).double()

    def stage(at: Tensor) -> Tensor:
        return problem.stage(at[..., :size], at[..., size:]) * dt / dt.mean()

    nudges = _NUDGE * torch.cat([problem.state_unit, torch.ones_like(problem.used)]).diag()
    up, down = (torch.stack([stage(point + side * it) for it in nudges], -1) for side in (1, -1))
    curvature = (up + down - 2 * stage(point)[..., None]).abs() / _NUDGE**2
    return ((up - down) / (2 * _NUDGE)).float()[..., None], curvature.float().diag_embed()


def _backward_pass(
    problem: ControlProblem, states: Tensor, actions: Tensor, dt: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Each action's change, and its gain."""
    unit, d = problem.state_unit, states.shape[-1]
    flow = problem.dynamics.motion_jacobian((states[1:] + states[:-1]) / 2, actions, dt, unit)
    flow[..., :d] += torch.eye(d)
    slope, curvature = _stage_derivatives(problem, states, actions, dt)
    ridge = damping[:, None, None] * torch.eye(actions.shape[-1])
    v_x, v_xx = 0 * slope[0, :, :d], 0 * curvature[0, :, :d, :d]
    changes, gains = [], []
    for step in reversed(range(len(dt))):
        first = flow[step].mT @ (v_x + slope[step, :, :d])
        second = flow[step].mT @ (v_xx + curvature[step, :, :d, :d]) @ flow[step]
        q_u, q_ux = first[:, d:] + slope[step, :, d:], second[:, d:, :d]
        q_uu = second[:, d:, d:] + curvature[step, :, d:, d:]
        u = actions[step, ..., None]
        free = (u.abs() < 1) | (u * q_u >= 0)
        wanted = torch.cat([q_u, q_ux], -1) * free
        solution = -torch.linalg.solve_ex(q_uu * free * free.mT + ridge, wanted).result
        change, gain = (u + solution[..., :1]).clamp(-1, 1) - u, solution[..., 1:]
        v_x = first[:, :d] + gain.mT @ (q_uu @ change + q_u) + q_ux.mT @ change
        v_xx = second[:, :d, :d] + gain.mT @ (q_uu @ gain + q_ux) + q_ux.mT @ gain
        v_xx = (v_xx + v_xx.mT) / 2
        changes.append(change[..., 0])
        gains.append(gain / unit)
    return torch.stack(changes[::-1]).nan_to_num(), torch.stack(gains[::-1]).nan_to_num()


def _forward_pass(
    problem: ControlProblem, plans: Plans, changes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The states and actions of each episode's best step size, and which that is."""
    sizes = torch.tensor(_STEP_SIZES[:-1])[:, None, None]

    def law(step: int, state: Tensor) -> Tensor:
        correction = times(plans.gains[step], state - plans.states[step])
        return plans.actions[step] + sizes * changes[step] + correction

    states, actions = problem.roll(plans.states[0].expand(len(sizes), -1, -1), law, plans.dt)
    states = torch.cat([states, plans.states[:, None]], 1)
    actions = torch.cat([actions, plans.actions[:, None]], 1)
    best = problem.merit(states, actions, plans.dt).argmin(0)
    episodes = torch.arange(len(best))
    return states[:, best, episodes], actions[:, best, episodes], best


def refine(
    problem: ControlProblem, states: Tensor, actions: Tensor, dt: Tensor, rounds: int
) -> Plans:
    """Trajectories that are no worse than the given ones, from the same starts."""
    damping = torch.ones(dt.shape[1])
    for _ in range(rounds):
        changes, gains = _backward_pass(problem, states, actions, dt, damping)
        states, actions, best = _forward_pass(problem, Plans(states, actions, dt, gains), changes)
        damping = (damping * torch.tensor(_DAMPING_AFTER)[best]).clamp(
            _LEAST_DAMPING, _MOST_DAMPING
        )
    # Well damped gains, as they must hold far from the plan.
    _, gains = _backward_pass(problem, states, actions, dt, torch.ones_like(damping))
    return Plans(states, actions, dt, gains)


def transfer(
    problem: ControlProblem, plan: Plans, starts: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """Follow one plan, made on an even clock, from other starts and on other clocks."""
    last = len(plan.dt) - 1
    place = ((dt.cumsum(0) - dt) / plan.dt[0]).clamp(max=last)
    before = place.long()
    wanted = plan.states[before, 0].lerp(plan.states[before + 1, 0], (place - before)[..., None])
    held = (place + dt / plan.dt[0] / 2).long().clamp(max=last)
    actions, gains = plan.actions[held, 0], plan.gains[held, 0]
    return problem.roll(
        starts, lambda step, state: actions[step] + times(gains[step], state - wanted[step]), dt
    )
