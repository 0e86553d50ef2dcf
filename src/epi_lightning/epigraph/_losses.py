"""The three critic losses. Each gives its loss, and its metrics by tag.

Head 0 is V_ret, and any further heads are V_cons. `unit` makes an error a pure number.
"""

from torch import Tensor
from torch.nn import functional

Loss = tuple[Tensor, dict[str, Tensor]]

_RESIDUAL_INTERVALS = 5


def _mean(name: str, terms: Tensor) -> Loss:
    loss = terms.mean()
    return loss, {f"loss/{name}": loss.detach()}


def target_loss(value: Tensor, target: Tensor, unit: Tensor) -> Loss:
    """The squared error of values [n, heads] against their rollouts' targets. `unit` is [heads]."""
    return _mean("target", ((value - target) / unit).square())


def residual_loss(residual: Tensor, mean_dt: float) -> Loss:
    """The squared HJB residual [n, heads]. It is a rate: over a few intervals it is an error."""
    return _mean("residual", (residual * (_RESIDUAL_INTERVALS * mean_dt)).square())


def vgi_loss(gradient: Tensor, costate: Tensor, unit: Tensor) -> Loss:
    """The error of ∇V [n, heads, d] against the costates: squared up to 1, then linear.

    `unit` is [heads, d].
    """
    error = (gradient - costate) / unit
    return _mean("vgi", 2 * functional.smooth_l1_loss(error, error.new_zeros(()).expand_as(error)))
