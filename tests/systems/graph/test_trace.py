"""Traced graphs against the torch code that they came from."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
import torch
from torch.nn import functional

from epi_lightning.systems.graph._terms import Term
from epi_lightning.systems.graph._trace import Untraceable, trace

MATRIX = torch.tensor([[2.0, 0.3, 0.0], [0.1, 1.5, -0.4], [0.0, 0.2, 3.0]], dtype=torch.float64)
EDGES = torch.tensor([-0.5, 0.0, 0.25], dtype=torch.float64)
UNARY = """sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log1p erf floor ceil abs
sign reciprocal square sigmoid relu neg exp2 deg2rad rad2deg round trunc"""


def edited(x):
    rate = torch.zeros_like(x)
    rate[:, 1:] = x[:, :-1].sin()
    rate[:, 0] += 2 * x[:, 2]
    return rate.mul_(3)


def mass_matrix(x):
    mass = MATRIX + torch.diag_embed(x.square())
    return torch.linalg.solve(mass, x.cos())


FUNCTIONS = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    "roots": lambda x: x.abs().sqrt() + x.abs().rsqrt() + x.abs().log10() + (2 + x).acosh(),
    "powers": lambda x: x**3 + x.abs() ** 1.7 + 2**x + x.abs() ** x,
    "two arguments": lambda x: torch.atan2(x, x.flip(-1)) + torch.hypot(x, x.roll(1, -1)),
    "remainders": lambda x: (7 * x) % 2 + torch.fmod(7 * x, 2) + (7 * x) // 2,
    "choices": lambda x: torch.where((x > 0.1) & ~(x > 0.6) | (x < -0.5), x**2, -x) + (x >= 0),
    "bounds": lambda x: x.clamp(-0.3, 0.4) + x.maximum(-x / 2) + x.clamp(min=0),
    "activations": lambda x: functional.softplus(x, 3) + functional.silu(x) + x.softmax(-1),
    "reductions": lambda x: x.sum(-1) + x.mean(1) * x.prod(-1) + x.amax(-1) + x.min(-1).values,
    "norms": lambda x: x.norm(dim=-1) + x.norm(1, dim=-1) + x.logsumexp(-1),
    "products": lambda x: x @ MATRIX.T + torch.einsum("ni,nj,ij->ni", x, x, MATRIX),
    "cross": lambda x: torch.linalg.cross(x, x.sin().flip(-1)) + x.cumsum(-1),
    "pieces": lambda x: torch.cat([x[:, [2, 0]], torch.stack(x.unbind(-1)[1:], -1), x.diff()], -1),
    "padding": lambda x: functional.pad(x, (1, 1), value=2.0),
    "tables": lambda x: (
        x * MATRIX[(3.3 * x[:, 0]).floor().long()]  # from -3 to 2
        + MATRIX[1][(x + 1).long()] * MATRIX.T[:, (2 * x[:, 1].abs()).long()].T
        + MATRIX.index_select(-1, (x[:, 2] > 0).long()).T
    ),
    "picks from its own row": lambda x: (
        x.gather(1, (x[:, :2] + 1.5).long()) + x[torch.arange(len(x)), (x[:, 2] > 0).long(), None]
    ),
    "sorted tables": lambda x: sum(
        x * search(it, right=right)
        for search in (
            partial(torch.bucketize, boundaries=EDGES),
            partial(torch.searchsorted, EDGES),
        )
        for it in (x, (4 * x).round() / 4)  # which meets the edges
        for right in (False, True)
    ),
    "edits in place": edited,
    "a mass matrix": mass_matrix,
}


def term_of(function, x):
    graph = trace(function, x[:2])
    return Term(graph.sx_in(0), graph(graph.sx_in(0)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_graph_has_the_values_and_gradients_of_its_code(name):
    function = FUNCTIONS[name]
    x = (1.8 * torch.rand(300, 3, dtype=torch.float64) - 0.9).requires_grad_()  # over 128 lanes
    wanted, found = function(x).reshape(300, -1), term_of(function, x.detach())(x)
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-12)
    if name != "remainders":  # torch gives floor division no gradient
        weights = torch.randn_like(wanted)
        slopes = [torch.autograd.grad(it, x, weights)[0] for it in (found, wanted)]
        torch.testing.assert_close(*slopes, rtol=1e-8, atol=1e-10)


def test_slopes_are_those_of_autograd_and_no_others():
    x = torch.rand(5, 40, dtype=torch.float64)

    def chain(x):
        return x[:, :-2] * x[:, 2:] - x[:, 1:-1].exp()

    rows, columns, values = term_of(chain, x).slopes(x)
    assert len(rows) == 3 * 38
    dense = torch.zeros(5, 38, 40, dtype=torch.float64)
    dense[:, rows, columns] = values
    wanted = torch.func.vmap(torch.func.jacrev(lambda row: chain(row[None])[0]))(x)
    torch.testing.assert_close(dense, wanted)


def by_numpy(x):
    return torch.from_numpy(np.sin(x.numpy()))


def by_branch(x):
    return x if (x > 2).any() else -x


def by_swallowed_branch(x):
    try:
        return x * float(x[0, 0])
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (by_numpy, r"test_trace.py \(`return torch.from_numpy.*NumPy"),
        (by_branch, r"line \d+ of test_trace.py \(`return x if .*branches"),
        (by_swallowed_branch, "branches"),
        (lambda x: x + torch.randn_like(x), "random"),
        (lambda x: x - x.mean(0), "another's row"),
        (lambda x: MATRIX[x.argmax(-1)], "argmax"),
        (lambda x: MATRIX[x.max(-1).indices], "depends on the data"),
        (lambda x: MATRIX[x[:, 0].long(), x[:, 1].long()], "one index"),
        (lambda x: torch.arange(301.0)[x.long()], "at most 300"),
        (lambda x: x[(x > 0.5).long()[:, 0]], "another's row"),
    ],
)
def test_what_has_no_graph_is_refused_with_its_line(function, words):
    with pytest.raises(Untraceable, match=words):
        trace(function, torch.rand(2, 3, dtype=torch.float64))


def test_an_index_outside_its_table_gives_no_number():
    x = torch.tensor([[0.0], [2.0], [3.0], [-3.0], [-4.0]], dtype=torch.float64)
    values = term_of(lambda x: MATRIX[0][x.long()], x)(x)
    assert values.nan_to_num(9).ravel().tolist() == [2, 0, 9, 2, 9]


def test_a_nan_is_not_lost_in_a_maximum():
    x = ca.SX.sym("x", 2)
    values = Term(x, ca.fmax(x[0], x[1]))(torch.tensor([[np.nan, 1.0], [1.0, np.nan]]))
    assert values.isnan().all()
