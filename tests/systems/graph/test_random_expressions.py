"""Seeded random expressions, traced and run at the values where conventions differ."""

import itertools
import operator
import random

import numpy as np
import pytest
import torch
from torch.nn import functional

from epi_lightning.systems.graph._terms import Term
from epi_lightning.systems.graph._trace import Untraceable, trace

FINITE = [0.0, 0.1, 0.3, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, -0.1, -0.5, -1.0, -1.5, -2.0, -2.5]
ODD = [np.nan, np.inf, -np.inf]


def stored(a, dtype):
    kept = torch.zeros(len(a), dtype=dtype)
    kept[:] = a
    return kept


def whole(a):
    """C does not say which integer a NaN or an infinity is."""
    return a.double().nan_to_num(0.0, 7.0, -7.0).clamp(-99, 99)


NAMES = """round floor ceil trunc sign abs neg relu isnan isinf isfinite logical_not sqrt log
reciprocal square tanh exp"""
UNARY = {
    **{name: getattr(torch, name) for name in NAMES.split()},
    "~": operator.invert,
    "bool": lambda a: a.bool(),
    "long": lambda a: whole(a).long(),
    "uint8": lambda a: whole(a).long().to(torch.uint8),
    "half": lambda a: a.half(),
    "into long": lambda a: stored(whole(a), torch.long),
    "into bool": lambda a: stored(a, torch.bool),
    "a != a": lambda a: a != a,
    "a >= 0": lambda a: a >= 0,
    "guard": lambda a: a.nan_to_num(1.0, 2.0, 3.0),
    "% 0.1": lambda a: a.double() % 0.1,
    "// 0.1": lambda a: a.double() // 0.1,
    "clamp": lambda a: a.clamp(-1, 2),
    "softplus": functional.softplus,
    "filled": lambda a: a.masked_fill(a > 1, 2.7),
    "beside integers": lambda a: torch.stack([a, torch.full(a.shape, 3)], 1).sum(1),
    "any of one": lambda a: a[:, None].any(1),
    "summed as integers": lambda a: torch.stack([whole(a)] * 2, 1).sum(1, dtype=torch.long),
}
OPERATORS = "add sub mul mod floordiv lt le gt ge eq ne and_ or_"
FUNCTIONS = "maximum minimum fmod logical_and logical_or heaviside logaddexp"
BINARY = {
    **{name: getattr(operator, name) for name in OPERATORS.split()},
    **{name: getattr(torch, name) for name in FUNCTIONS.split()},
    "/": lambda a, b: a.double() / b,
    "**": lambda a, b: a.double() ** b,
    "div trunc": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
    "div floor": lambda a, b: torch.div(a, b, rounding_mode="floor"),
    "where": lambda a, b: torch.where(a > b, a, b),
    "prod": lambda a, b: torch.stack([a, b], 1).prod(1),
    "cumsum": lambda a, b: torch.stack([a, b], 1).cumsum(1)[:, 1],
}


def expression(rng, columns):
    """It reads each column once, since algebra may rightly cancel a NaN in x - x."""
    if len(columns) == 1:
        tree = columns[0]
    else:
        cut = rng.randrange(1, len(columns))
        parts = expression(rng, columns[:cut]), expression(rng, columns[cut:])
        tree = (rng.choice(list(BINARY)), *parts)
    while rng.random() < 0.5:
        tree = rng.choice(list(UNARY)), tree
    return tree


def value(tree, x, zeros):
    """`zeros` gains the rows that pass through -0, whose sign a graph need not keep."""
    if isinstance(tree, int):
        return x[:, tree]
    name, *parts = tree
    result = (UNARY | BINARY)[name](*(value(part, x, zeros) for part in parts))
    if result.dtype == torch.float32:
        raise TypeError("a graph does not round to float32")
    if zeros is not None:
        zeros |= (result == 0) & result.signbit()
    return result


def points(values, columns):
    return torch.tensor(list(itertools.product(values, repeat=columns)), dtype=torch.float64)


def disagreement(tree, x):
    """None where torch or the tracer refuses the expression."""
    zeros = torch.zeros(len(x), dtype=torch.bool)
    try:
        wanted = value(tree, x, zeros).double().numpy()
        function = trace(lambda x: value(tree, x, None).double(), x[:2])
    except (RuntimeError, TypeError, Untraceable):
        return None
    (symbols,) = function.sx_in()
    taped = Term(symbols, function(symbols))(x)[:, 0].numpy()
    wrong = ~np.isclose(taped, wanted, 1e-8, 1e-12, equal_nan=True)
    if not any(map(str(function(symbols)).__contains__, ("fmax", "fmin"))):  # these drop a NaN
        direct = function.map(len(x))(x.numpy().T).full().ravel()
        wrong |= ~np.isclose(direct, wanted, 1e-8, 1e-12, equal_nan=True)
    wrong &= ~zeros.numpy()
    return [(tree, x[at].tolist(), taped[at], wanted[at]) for at in np.flatnonzero(wrong)[:1]]


@pytest.mark.parametrize("kind", [None, "bool", "long"])
def test_every_operation_agrees_with_torch_or_is_refused(kind):
    a, b = ((kind, column) if kind else column for column in (0, 1))
    trees = [(name, a) for name in UNARY] + [(name, a, b) for name in BINARY]
    x = points(FINITE + ODD, 2)
    found = [it for tree in trees if (it := disagreement(tree, x)) is not None]
    assert len(found) > 30 and not any(found), list(filter(None, found))


def test_random_expressions_agree_with_torch_or_are_refused():
    rng, x = random.Random(0), points(FINITE[::2] + ODD, 3)
    trees = [expression(rng, [0, 1, 2]) for _ in range(300)]
    found = [it for tree in trees if (it := disagreement(tree, x)) is not None]
    assert len(found) > 80 and not any(found), list(filter(None, found))
