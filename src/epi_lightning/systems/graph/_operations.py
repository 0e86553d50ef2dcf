"""What torch's operations mean on NumPy arrays of CasADi's scalar symbols, by their names."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

Axes = int | Sequence[int] | None

MOST_LOOKED_UP = 300  # entries of a table, each of which costs the graph a comparison


def _each(scalar: Callable[..., Any]) -> Callable[..., np.ndarray]:
    def apply(*arrays: Any) -> np.ndarray:
        together = np.broadcast(*arrays)
        result = np.empty(together.size, dtype=object)
        for index, entries in enumerate(together):
            result[index] = scalar(*map(ca.SX, entries))
        return result.reshape(together.shape)

    return apply


def _reduction(pair: Callable[[Any, Any], Any]) -> Callable[..., np.ndarray]:
    def apply(array: np.ndarray, dim: Axes = None, *_: Any, **__: Any) -> np.ndarray:
        axes = [dim] if isinstance(dim, int) else list(dim or range(array.ndim))
        first = np.moveaxis(array, axes, range(len(axes)))
        return reduce(_each(pair), first.reshape(-1, 1, *first.shape[len(axes) :]))

    return apply


_add, _subtract, _times, _over, _power = map(
    _each, (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
)
_larger, _smaller, _where = _each(ca.fmax), _each(ca.fmin), _each(ca.if_else)
_sum, _largest, _smallest = map(_reduction, (operator.add, ca.fmax, ca.fmin))
_trunc = _each(lambda x: ca.if_else(x < 0, ca.ceil(x), ca.floor(x)))


def _is_number(x: Any) -> Any:
    """CasADi takes x == x and x² >= 0 for true, which they are not of a NaN."""
    return ca.fmax(x < np.inf, x > -np.inf)


def _of_numbers(comparison: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: comparison(a, b) * _is_number(a) * _is_number(b)


_equal = _of_numbers(operator.eq)


def _round(x: Any) -> Any:
    """Ties go to the even neighbour."""
    below = ca.floor(x)
    return below + (x - below > 0.5) + (x - below == 0.5) * (ca.fmod(below, 2) != 0)


def _wraps(a: Any, b: Any) -> Any:
    """Whether Python's remainder lies one b from C's."""
    return ca.if_else(b < 0, ca.fmod(a, b) > 0, ca.fmod(a, b) < 0)


def _floor_divide(a: Any, b: Any) -> Any:
    """1 // 0.1 is 9, though 1 / 0.1 rounds to 10."""
    whole = (a - ca.fmod(a, b)) / b - _wraps(a, b)
    return ca.if_else(b == 0, a / b, ca.floor(whole + 0.5))


def _nan_to_num(x: Any, nan: Any = 0.0, high: Any = None, low: Any = None) -> np.ndarray:
    most = np.finfo(float).max
    x = _where(_each(operator.eq)(x, np.inf), most if high is None else high, x)
    x = _where(_each(operator.eq)(x, -np.inf), -most if low is None else low, x)
    return _where(_each(_is_number)(x), x, nan or 0.0)


def _mean(array: np.ndarray, *arguments: Any, **options: Any) -> np.ndarray:
    total = _sum(array, *arguments, **options)
    return _over(total, array.size / total.size)


def _norm(array: np.ndarray, order: float = 2, dim: Axes = None, *_: Any, **__: Any) -> np.ndarray:
    if order == 2:
        return _each(ca.sqrt)(_sum(_times(array, array), dim))
    sizes = _each(ca.fabs)(array)
    if order == 0:
        raise NotImplementedError
    if np.isinf(order):
        return (_largest if order > 0 else _smallest)(sizes, dim)
    return _power(_sum(_power(sizes, order), dim), 1 / order)


def _clamp(x: np.ndarray, low: Any = None, high: Any = None) -> np.ndarray:
    x = x if low is None else _larger(x, low)
    return x if high is None else _smaller(x, high)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> np.ndarray:
    if rounding_mode == "floor":
        return _each(_floor_divide)(a, b)
    return _trunc(_over(a, b)) if rounding_mode else _over(a, b)


def _softplus(x: Any, beta: Any = 1.0, threshold: Any = 20.0) -> Any:
    if not (float(beta) > 0 and float(threshold) >= 20):  # from there the two forms agree
        raise NotImplementedError
    return ca.fmax(x, 0) + ca.log1p(ca.exp(-ca.fabs(beta * x))) / beta


def _logaddexp(a: Any, b: Any) -> Any:
    gap = ca.if_else(a == b, 0, ca.fabs(a - b))  # of two infinities too
    return ca.fmax(a, b) + ca.log1p(ca.exp(-gap))


_logsumexp = _reduction(_logaddexp)


def _softmax(array: np.ndarray, dim: int, *_: Any) -> np.ndarray:
    return _each(ca.exp)(_subtract(array, np.expand_dims(_logsumexp(array, dim)[0], dim)))


def _cumsum(array: np.ndarray, dim: int, **_: Any) -> np.ndarray:
    sums = np.moveaxis(array, dim, 0)[:, None].copy()
    for index in range(1, len(sums)):
        sums[index] = _add(sums[index - 1], sums[index])
    return np.moveaxis(sums[:, 0], 0, dim)


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    def turned(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return _times(np.roll(one, -1, dim), np.roll(other, -2, dim))

    return _subtract(turned(a, b), turned(b, a))


def _matrix(array: np.ndarray) -> ca.SX:
    """Zeros are left out, so that a banded matrix gives a banded graph."""
    if array.dtype != object:
        return ca.SX(ca.sparsify(ca.DM(array)))
    return ca.sparsify(ca.reshape(ca.vertcat(*array.T.ravel()), *array.shape))


def nonzeros(matrix: ca.SX) -> list[ca.SX]:
    """Column by column. CasADi's own method gives elements that few of its functions take."""
    elements: list[Any] = list(matrix.nonzeros())
    return list(map(ca.SX, elements))


def entries_of(matrix: ca.SX) -> np.ndarray:
    entries = np.empty(matrix.numel(), dtype=object)
    for index, entry in enumerate(nonzeros(ca.densify(matrix))):
        entries[index] = entry
    return entries.reshape(matrix.shape[::-1]).T


def _on_matrices(operation: Callable[..., ca.SX]) -> Callable[..., np.ndarray]:
    def apply(*arrays: np.ndarray) -> np.ndarray:
        batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
        stacks = [np.broadcast_to(it, batch + it.shape[-2:]) for it in arrays]
        results = [operation(*(_matrix(it[at]) for it in stacks)) for at in np.ndindex(batch)]
        return np.stack(list(map(entries_of, results))).reshape(batch + results[0].shape)

    return apply


_product = _on_matrices(ca.mtimes)


def _solve(matrix: np.ndarray, right: np.ndarray, left: bool = True, **_: Any) -> np.ndarray:
    if not left:
        raise NotImplementedError
    is_vector = right.ndim == 1 or right.shape == matrix.shape[:-1]
    return _on_matrices(ca.solve)(matrix, right[..., None] if is_vector else right)


def _affine(offset: Any, a: np.ndarray, b: np.ndarray, beta: float = 1, alpha: float = 1) -> Any:
    return _add(_times(beta, offset), _times(alpha, _product(a, b)))


def looked_up(entries: Sequence[np.ndarray], at: np.ndarray, wraps: bool) -> np.ndarray:
    """`entries[at]`, element by element. Where torch would raise an error, it gives NaN."""

    def below(end: int) -> np.ndarray:
        return _each(operator.lt)(at, end)

    def among(first: int, end: int) -> np.ndarray:
        if (middle := (first + end) // 2) == first:
            return entries[first]
        return _where(below(middle), among(first, middle), among(middle, end))

    if wraps:
        at = _where(below(0), _add(at, len(entries)), at)
    return _where(below(0), np.nan, _where(below(len(entries)), among(0, len(entries)), np.nan))


def _bucketize(
    x: np.ndarray, edges: np.ndarray, right: bool = False, side: str = "", **options: Any
) -> np.ndarray:
    if edges.ndim != 1 or not 0 < len(edges) <= MOST_LOOKED_UP or options.get("sorter") is not None:
        raise NotImplementedError
    # Counted from the top, where torch puts a NaN.
    under = _each(operator.lt if right or side == "right" else _of_numbers(operator.le))
    return _subtract(len(edges), _sum(under(x[..., None], edges), -1))


def _extreme(pair: Callable, along: Callable) -> Callable[..., np.ndarray]:
    return lambda a, *rest: (pair if rest and isinstance(rest[0], np.ndarray) else along)(a, *rest)


_SAME_NAME = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp expm1 log log1p"
_SCALAR: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in f"{_SAME_NAME} sqrt hypot erf floor ceil fmod".split()},
    **{name: getattr(operator, name) for name in ("neg", "mul", "lt", "gt")},
    **{name: _of_numbers(getattr(operator, name)) for name in ("le", "ge", "eq")},
    **{
        f"{kind}_{name}": getattr(ca, f"logic_{name}")
        for kind in ("logical", "bitwise")
        for name in ("and", "or", "not")
    },
    "abs": ca.fabs,
    "ne": lambda a, b: 1 - _equal(a, b),
    "truth": lambda x: x != 0,
    "isnan": lambda x: 1 - _is_number(x),
    "isinf": lambda x: ca.fabs(x) == np.inf,
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "copysign": ca.copysign,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / ca.sqrt(x),
    "exp2": lambda x: 2**x,
    "log2": lambda x: ca.log(x) / np.log(2),
    "log10": lambda x: ca.log(x) / np.log(10),
    "deg2rad": lambda x: x * np.pi / 180,
    "rad2deg": lambda x: x * 180 / np.pi,
    "round": _round,
    "remainder": lambda a, b: ca.fmod(a, b) + ca.if_else(_wraps(a, b), b, 0),
    "floor_divide": _floor_divide,
    "relu": lambda x: ca.fmax(x, 0),
    "leaky_relu": lambda x, slope=0.01: ca.if_else(x > 0, x, slope * x),
    "sigmoid": lambda x: (1 + ca.tanh(x / 2)) / 2,
    "silu": lambda x: x * (1 + ca.tanh(x / 2)) / 2,
    "softplus": _softplus,
    "logaddexp": _logaddexp,
    "lerp": lambda a, b, share: a + share * (b - a),
    "heaviside": lambda x, at_zero: ca.if_else(x == 0, at_zero, x > 0),
}

# Each gives the operation's first result, with its entries in order but in any shape.
ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **{name: _each(scalar) for name, scalar in _SCALAR.items()},
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("addmm", "baddbmm"), _affine),
    **dict.fromkeys(("clamp", "clamp_min", "hardtanh"), _clamp),
    "clamp_max": _smaller,
    "add": lambda a, b, alpha=1: _add(a, _times(alpha, b)),
    "sub": lambda a, b, alpha=1: _subtract(a, _times(alpha, b)),
    "rsub": lambda a, b, alpha=1: _subtract(b, _times(alpha, a)),
    "addcmul": lambda a, b, c, value=1: _add(a, _times(value, _times(b, c))),
    "div": _divide,
    "pow": _power,
    "trunc": _trunc,
    "nan_to_num": _nan_to_num,
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "maximum": _larger,
    "minimum": _smaller,
    "max": _extreme(_larger, _largest),
    "min": _extreme(_smaller, _smallest),
    "amax": _largest,
    "amin": _smallest,
    "sum": _sum,
    "mean": _mean,
    "prod": _reduction(operator.mul),
    "any": _reduction(ca.logic_or),
    "all": _reduction(ca.logic_and),
    "cumsum": _cumsum,
    "bucketize": _bucketize,
    "searchsorted": lambda edges, x, **options: _bucketize(x, edges, **options),
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "mv": lambda matrix, vector: _product(matrix, vector[:, None]),
    "dot": lambda a, b: _sum(_times(a, b)),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda matrix, **_: _on_matrices(ca.inv)(matrix),
}

# These only move entries about, so torch itself can be asked where each one goes.
MOVES = frozenset(
    """cat stack clone _to_copy copy fill zero index index_select gather index_put index_copy roll
    flip repeat diag_embed tril triu constant_pad_nd replication_pad1d reflection_pad1d""".split()  # noqa: SIM905
)
# These read nothing of a tensor but its shape.
SHAPE_ONLY = frozenset(
    """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty
    _linalg_check_errors""".split()  # noqa: SIM905
)
