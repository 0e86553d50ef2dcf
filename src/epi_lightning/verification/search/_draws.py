"""A task's random draws, served from standard normal latents that a search can move.

Each draw is the inverse of its own distribution function at a latent. Whatever the task then
makes of its draws, the result is something that it can really produce, with the right probability.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import gammainccinv, log_ndtr, ndtr
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FLOAT32_REACH = 5.7  # deviations: torch makes float32 normals from 24 random bits

Turn = tuple[int, ...]  # an interval, a piece of it, and a draw in that piece


class Tape:
    """The latents of `episodes`, as one block [episodes, width] for each draw in turn.

    A delay cuts an interval into as many pieces as any episode of the batch needs. Once `go_to` is
    called, a draw therefore gets the block that `turns` names for it, and not simply the next.
    """

    def __init__(
        self, blocks: Sequence[np.ndarray], episodes: int, seed: int, turns: Sequence[Turn] = ()
    ) -> None:
        self._blocks, self._episodes = blocks, episodes
        self.spare = np.random.default_rng(seed)  # for whatever the blocks do not cover
        self.served: list[np.ndarray] = []
        self.turns: list[Turn] = []  # of those
        self._block_of = {turn: index for index, turn in enumerate(turns)}
        self._turn: Turn | None = None

    def go_to(self, interval: int, piece: int) -> None:
        self._turn = interval, piece, 0

    def _next_block(self) -> int:
        if (turn := self._turn) is None:
            return len(self.served)
        self.turns.append(turn)
        self._turn = *turn[:2], turn[2] + 1
        return self._block_of.get(turn, len(self._blocks))

    def take(self, shape: Sequence[int] | int | None) -> np.ndarray | None:
        """Latents of this shape, or None if it has no axis of episodes."""
        if shape is None:
            return None
        sizes, count = [int(size) for size in np.atleast_1d(shape)], self._episodes
        if count not in sizes and count > 1:
            return None
        turn, width = self._next_block(), math.prod(sizes) // count
        given = self._blocks[turn][:, :width] if turn < len(self._blocks) else np.empty((count, 0))
        block = np.hstack([given, self.spare.standard_normal((count, width - given.shape[1]))])
        self.served.append(block)
        if count == 1:
            return block.reshape(sizes).copy()
        axis = sizes.index(count)
        del sizes[axis]
        return np.moveaxis(block.reshape(count, *sizes), 0, axis).copy()


def _unit(latent: np.ndarray, bits: int = 53) -> np.ndarray:
    """Uniform on [0, 1), on the grid of a generator with so many bits."""
    return np.minimum(np.floor(ndtr(latent) * 2.0**bits), 2.0**bits - 1) / 2.0**bits


def _whole(latent: np.ndarray, low: Any, high: Any) -> np.ndarray:
    return np.minimum(low + (_unit(latent) * (high - low)).astype(np.int64), high - 1)


def _gamma(latent: np.ndarray, shape: np.ndarray) -> np.ndarray:
    exponential = (shape == 1).all()
    values = -log_ndtr(-latent) if exponential else gammainccinv(shape, ndtr(-latent))
    return np.maximum(values, np.finfo(np.float32).tiny)


def _simplex(latent: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    parts = _gamma(latent, concentration)
    return parts / parts.sum(-1, keepdims=True)


class TapedGenerator(np.random.Generator):
    """The NumPy draws that tasks and clocks make. Any other comes from the spare generator."""

    def __init__(self, tape: Tape) -> None:
        super().__init__(tape.spare.bit_generator)
        self._tape = tape

    def random(self, size: Any = None, *rest: Any, **options: Any) -> Any:
        latent = None if rest or options else self._tape.take(size)
        return super().random(size, *rest, **options) if latent is None else _unit(latent)

    def standard_normal(self, size: Any = None, *rest: Any, **options: Any) -> Any:
        latent = None if rest or options else self._tape.take(size)
        return super().standard_normal(size, *rest, **options) if latent is None else latent

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None:
            return super().uniform(low, high)
        return low + np.subtract(high, low) * self.random(size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None:
            return super().normal(loc, scale)
        return loc + np.asarray(scale) * self.standard_normal(size)

    def integers(self, low: Any, high: Any = None, size: Any = None, **options: Any) -> Any:  # type: ignore[override]
        drawn = super().integers(low, high, size, **options)
        if (latent := self._tape.take(size)) is None:
            return drawn
        low, high = (0, low) if high is None else (low, high)
        high = np.minimum(high + options.get("endpoint", False) + 0.0, 2.0**53).astype(np.int64)
        return _whole(latent, low, high).astype(drawn.dtype)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        latent = self._tape.take(None if size is None else (*np.atleast_1d(size), len(alpha)))
        return super().dirichlet(alpha, size) if latent is None else _simplex(latent, alpha)


class _Call:
    """One of torch's draws: its latents, its result's type, and its arguments."""

    def __init__(self, latent: np.ndarray, result: Tensor, given: Any, named: Any) -> None:
        self.latent, self._result, self._given, self._named = latent, result, given, named

    def argument(self, position: int, name: str, default: float = 0.0) -> np.ndarray:
        given = self._given[position] if position < len(self._given) else default
        value = self._named.get(name, given)
        return value.detach().double().numpy() if isinstance(value, Tensor) else np.asarray(value)

    def unit(self) -> np.ndarray:
        return _unit(self.latent, 1 - round(math.log2(torch.finfo(self._result.dtype).eps)))

    def normal(self) -> np.ndarray:
        reach = np.inf if self._result.dtype == torch.float64 else _FLOAT32_REACH
        return self.latent.clip(-reach, reach)

    def uniform(self) -> np.ndarray:
        low = self.argument(1, "from")
        return low + (self.argument(2, "to", 1.0) - low) * self.unit()

    def shifted(self, first: int) -> np.ndarray:
        return self.argument(first, "mean") + self.argument(first + 1, "std", 1.0) * self.normal()

    def whole(self) -> np.ndarray:
        limits = [it for it in self._given if isinstance(it, (int, np.integer))]
        limits += [self._named[name] for name in ("low", "high") if name in self._named]
        return _whole(self.latent, *[0, *limits][-2:])

    def coin(self) -> np.ndarray:
        biased = len(self._given) > 1 or "p" in self._named
        return _unit(self.latent) < (self.argument(1, "p") if biased else self.argument(0, "input"))

    def category(self) -> np.ndarray | None:
        if self.latent.shape[-1] > 1 and not self.argument(2, "replacement"):
            return None
        totals = self.argument(0, "input").cumsum(-1)[..., None, :]
        return (totals <= _unit(self.latent)[..., None] * totals[..., -1:]).sum(-1)


_LAWS: dict[Any, Callable[[_Call], np.ndarray | None]] = {
    torch.rand: _Call.unit,
    torch.rand_like: _Call.unit,
    torch.randn: _Call.normal,
    torch.randn_like: _Call.normal,
    torch.randint: _Call.whole,
    torch.bernoulli: _Call.coin,
    torch.multinomial: _Call.category,
    torch.normal: lambda call: call.shifted(0),
    Tensor.uniform_: _Call.uniform,
    Tensor.normal_: lambda call: call.shifted(1),
    Tensor.exponential_: lambda call: -log_ndtr(-call.latent) / call.argument(1, "lambd", 1.0),
    torch._standard_gamma: lambda call: _gamma(call.latent, call.argument(0, "input")),
    torch._sample_dirichlet: lambda call: _simplex(call.latent, call.argument(0, "input")),
}


class TapedTorch(TorchFunctionMode):
    """While it is entered, torch's common draws follow the tape, whichever generator they name."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))  # which checks the arguments, and gives the shape
        if func in _LAWS and (latent := self._tape.take(tuple(result.shape))) is not None:
            values = _LAWS[func](_Call(latent, result, args, kwargs or {}))
            if values is not None:
                result.data.copy_(torch.as_tensor(values))
        return result
