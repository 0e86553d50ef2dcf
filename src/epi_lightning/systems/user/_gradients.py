"""Whether autograd can be trusted with a user's function."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from epi_lightning._errors import ConfigError, EpiError

_STEPS = (3e-2, 1e-3, 1e-5)  # of the way to another sample; one will suit the curvature and dtype
_AGREEMENT = 0.02
_ON_A_JUMP = 0.02  # the share of samples that a nudge may take across one
_KINKED = 0.2  # the share of samples that may lie on a kink


def require_autograd() -> None:
    """It fails in a fork if the parent's autograd has threads for a device, even an unused one."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            torch.ones((), requires_grad=True).backward()
    except RuntimeError as error:
        raise EpiError(
            "PyTorch cannot differentiate in a forked process on a machine with a GPU. "
            "Use strategy='ddp_spawn', or epi.fit with trainer.devices, which do not fork."
        ) from error


def differentiable(
    function: Callable[..., Tensor], *inputs: Tensor, constant: bool = False, partly: bool = False
) -> bool:
    """Whether every output's gradient matches finite differences, at the samples [n, ...].

    It does not through NumPy, a detach or an indicator. Each comparison is between changes in one
    output, so no unit enters. `constant` accepts a function that has no graph and never varies,
    and `partly` one that has any slope at all.
    """
    require_autograd()  # or its failure would be taken for the function's
    try:
        with torch.enable_grad():
            leaves = [tensor.detach().clone().requires_grad_() for tensor in inputs]
            output = function(*leaves).reshape(len(leaves[0]), -1)
            varies = (output.nan_to_num() != output[0].nan_to_num()).any(0)
            if not output.requires_grad:
                return constant and not varies.any()
            slopes = [_gradient(column, leaves) for column in output.T]
        if partly and any(slope.any() for slope in slopes):
            return True
        with torch.no_grad():
            return bool(_matches(function, inputs, slopes, varies).all())
    except (ConfigError, RuntimeError):
        return False


@torch.no_grad()
def moves_in_jumps(
    function: Callable[[Tensor, Tensor], Tensor],
    state: Tensor,
    action: Tensor,
    column: int,
    single: bool,
) -> bool:
    """Whether it depends on that action and yet has no slope in it, as with `round` or `u > 0`."""
    nudge, eps = (1e-3, 1e-6) if single else (1e-5, 1e-15)
    other = torch.zeros_like(action)
    other[:, column] = action[:, column].roll(1) - action[:, column]
    here, near, far = (function(state, action + it * other) for it in (0, nudge, 1))
    moves = nudge * (far - here).abs() > eps * here.abs()  # enough for the nudge to show
    return bool((moves & (near != here)).sum() < _ON_A_JUMP * moves.sum())


def require_differentiable(label: str, observe: Callable[[Tensor], Tensor], state: Tensor) -> None:
    observe(state)
    if not differentiable(observe, state, partly=True):
        raise ConfigError(f"{label} must be written in torch operations on x")


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], -1).double()


def _gradient(column: Tensor, leaves: list[Tensor]) -> Tensor:
    parts = torch.autograd.grad(column.sum(), leaves, retain_graph=True, materialize_grads=True)
    return finite(_flat(parts))


def finite(gradient: Tensor) -> Tensor:
    """With 0 where there is no slope, as for a length at the origin."""
    return gradient.nan_to_num(0.0, 0.0, 0.0)


def _matches(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], slopes: list[Tensor], varies: Tensor
) -> Tensor:
    """For each output."""
    gradient, count = torch.stack(slopes, 1), len(inputs[0])
    other = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    agrees = moves = torch.zeros(gradient.shape[:2], dtype=torch.bool)
    for step in _STEPS:
        near = [[x + side * step * (x[other] - x) for x in inputs] for side in (1, -1)]
        ahead, behind = (function(*point).reshape(count, -1).double() for point in near)
        terms = gradient * (_flat(near[0]) - _flat(near[1]))[:, None]
        change, size = ahead - behind, terms.abs().sum(-1)
        rounding = 2 * torch.finfo(torch.float32).eps * ahead.abs() * (step == _STEPS[0])
        close = (change - terms.sum(-1)).abs() <= _AGREEMENT * size + rounding
        agrees = agrees | (close & (size > 0))
        moves = (
            moves | ((size > 0) | ((change.abs() > 0) & (step != _STEPS[0]))) & change.isfinite()
        )
    wrong, tested = (moves & ~agrees).sum(0), moves.sum(0)
    return (wrong <= _KINKED * tested) & (agrees.any(0) | ~varies)
