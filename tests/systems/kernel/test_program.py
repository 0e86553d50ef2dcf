"""The compiled operations and networks, against NumPy, SciPy and torch."""

import casadi as ca
import numpy as np
import pytest
import scipy.special
import torch

from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.systems.graph._tape import Tape
from epi_lightning.systems.kernel._layers import packed
from epi_lightning.systems.kernel._program import Program
from epi_lightning.systems.kernel._vectors import OPERATIONS

SPECIAL = [
    0,
    -0.0,
    1,
    -1,
    0.5,
    2,
    np.pi,
    709.7,
    710,
    -745,
    1e-310,
    1e300,
    np.inf,
    -np.inf,
    np.nan,
    3,
]
UNARY = {
    "exp": np.exp,
    "log": np.log,
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "erf": scipy.special.erf,
}


def compiled(function, *columns, threads=1):
    program = Program()
    given = program.load("given", program.register(len(columns)))
    values = ca.vertcat(*function(*ca.vertsplit(given)))
    program.assign((found := program.register(values.numel()), values))
    program.store("found", found)
    arrays = {
        "given": np.array(columns, float),
        "found": np.empty((found.numel(), len(columns[0]))),
    }
    program.run(arrays, threads=threads)
    return arrays["found"]


def test_the_written_out_functions_have_all_their_digits():
    rng = np.random.default_rng(0)
    x = np.r_[rng.standard_normal(4000) * 10.0 ** rng.uniform(-12, 6, 4000), SPECIAL]
    found = compiled(lambda x: [getattr(ca, name)(x) for name in UNARY], x)
    for values, (name, function) in zip(found, UNARY.items(), strict=True):
        kept = (np.abs(x) != 1e300) | (name not in ("sin", "cos", "tan"))
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(values[kept], function(x)[kept], 2e-15, 1e-320, err_msg=name)


def test_every_operation_is_the_tapes():
    def each(a, b):
        binary = [op for op, code in OPERATIONS.items() if code.__code__.co_argcount == 2]
        binary += [ca.OP_POW, ca.OP_FMOD, ca.OP_ATAN2, ca.OP_HYPOT]
        return [ca.SX.binary(op, a, b) if op in binary else ca.SX.unary(op, a) for op in OPERATIONS]

    pairs = np.reshape(np.meshgrid(*[[it for it in SPECIAL if it != 1e300] + [-2.5]] * 2), (2, -1))
    symbols = ca.SX.sym("x", 2)
    wanted = Tape(symbols, ca.vertcat(*each(*ca.vertsplit(symbols))))(pairs.T).T
    for op, found, values in zip(OPERATIONS, compiled(each, *pairs), wanted, strict=True):
        np.testing.assert_allclose(found, values, 1e-14, 1e-320, err_msg=str(op))


def test_a_long_graph_is_right_across_its_chunks_and_threads():
    def chain(x, y, library=ca):
        kept = [x, y]
        for index in range(700):
            kept.append(0.4 * library.fabs(kept[-1]) - 0.5 * kept[(7 * index) % len(kept)])
        return kept[-1], kept[3], x

    x, y = np.random.default_rng(0).standard_normal((2, 64))
    np.testing.assert_allclose(compiled(chain, x, y, threads=3), chain(x, y, np), atol=1e-12)


@pytest.mark.parametrize(
    ("hidden", "activation"), [((13, 30), "silu"), ((5,), "relu"), ((), "silu")]
)
def test_networks_are_torchs(hidden, activation):
    network = StackedMLP(3, 7, hidden, 2, activation, output_gain=1.0)
    for layer in network.layers:
        torch.nn.init.normal_(layer.bias)
    program, given = Program(), 5 * torch.randn(16, 3, 7)
    inputs, outputs = program.load("inputs", program.register(21)), program.register(6)
    program.network(inputs, outputs, 3, hidden, activation)
    program.store("outputs", outputs)
    arrays = {
        "inputs": given.flatten(1).T.double().contiguous().numpy(),
        "outputs": np.empty((6, 16)),
    }
    layers = [(it.weight.detach().numpy(), it.bias.detach().numpy()) for it in network.layers]
    program.run(arrays, weights=packed(layers))
    wanted = network.each(given).detach().flatten(1)
    np.testing.assert_allclose(arrays["outputs"].T, wanted, atol=2e-5)
