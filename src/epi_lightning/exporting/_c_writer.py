"""The arrays, functions and networks of a C file."""

import textwrap
from collections.abc import Iterator
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from epi_lightning._levels import stairs
from epi_lightning.exporting._c_header import literal
from epi_lightning.exporting._interface import Control
from epi_lightning.networks._mlp import StackedMLP

_ACTIVATIONS = {"silu": "x[i] / (1.0f + expf(-x[i]))", "relu": "x[i] < 0.0f ? 0.0f : x[i]"}

COMMON = Template("""\
#ifdef __cplusplus
#define EPI_RESTRICT __restrict
#else
#define EPI_RESTRICT restrict
#endif

static float clamp(float x, float low, float high) {
    return x < low ? low : x > high ? high : x;
}

static int all_finite(const float *x, int n) {
    for (int i = 0; i < n; ++i)
        if (!isfinite(x[i])) return 0;
    return 1;
}

static float interval_feature(float dt) {
    return 2.0f * sqrtf(dt / $mean_dt) - 2.0f;
}

/* y = x w + b, for w in rows of `outputs`. */
static void affine(const float *EPI_RESTRICT x, int inputs, const float *EPI_RESTRICT w,
                   const float *EPI_RESTRICT b, float *EPI_RESTRICT y, int outputs) {
    for (int j = 0; j < outputs; ++j) y[j] = 0.0f;
    for (int i = 0; i < inputs; ++i, w += outputs)
        for (int j = 0; j < outputs; ++j) y[j] += x[i] * w[j];
    for (int j = 0; j < outputs; ++j) y[j] += b[j];
}
""")


def each(count: int, statement: str) -> str:
    return f"for (int i = 0; i < {count}; ++i) {statement}"


def rounding(array: str, controls: list[Control], physical: bool = False) -> Iterator[str]:
    """The statements that put each control which has levels on the nearest."""
    for index, levels in enumerate(tuple(it.levels) for it in controls):
        if levels:
            (_, least), *others = stairs((levels,), (1,), physical)[0, 0]
            value = f"{array}[{index}]"
            tests = (f"{value} > {literal(edge)} ? {literal(it)} : " for edge, it in others[::-1])
            yield f"if (isfinite({value})) {value} = {''.join(tests)}{literal(least)};"


class Source:
    """Definitions, in the order in which C needs them."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._activations: set[str] = set()

    def array(self, name: str, values: ArrayLike) -> str:
        flat = np.asarray(values, dtype=np.float32).ravel()
        rows = (", ".join(map(literal, flat[at : at + 6])) for at in range(0, len(flat), 6))
        body = ",\n    ".join(rows)
        self.parts.append(f"static const float {name}[{len(flat)}] = {{\n    {body}\n}};\n")
        return name

    def indices(self, name: str, values: np.ndarray) -> str:
        listed = ", ".join(map(str, values.tolist()))
        self.parts.append(f"static const int {name}[{len(values)}] = {{{listed}}};\n")
        return name

    def function(self, signature: str, *statements: str) -> None:
        body = textwrap.indent("\n".join(statements), "    ")
        self.parts.append(f"{signature} {{\n{body}\n}}\n")

    def affine(self, name: str, weight: ArrayLike, bias: ArrayLike, given: str, result: str) -> str:
        inputs, outputs = np.shape(weight)
        arrays = self.array(f"{name}_weight", weight), self.array(f"{name}_bias", bias)
        return f"affine({given}, {inputs}, {', '.join(arrays)}, {result}, {outputs});"

    def activation(self, name: str) -> str:
        if name not in self._activations:
            self._activations.add(name)
            loop = f"for (int i = 0; i < n; ++i) x[i] = {_ACTIVATIONS[name]};"
            self.function(f"static void {name}(float *x, int n)", loop)
        return name

    def network(self, name: str, network: StackedMLP, member: int, outputs: int) -> str:
        """One member of a stack, as far as its first `outputs`."""
        *hidden, (last_weight, last_bias) = network.weights()
        statements, given = [], "x"
        for index, (weight, bias) in enumerate(hidden):
            result, width = f"h{index}", weight.shape[-1]
            statements += [
                f"float {result}[{width}];",
                self.affine(f"{name}_{index}", weight[member], bias[member], given, result),
                f"{self.activation(network.activation)}({result}, {width});",
            ]
            given = result
        last = last_weight[member, :, :outputs], last_bias[member, :, :outputs]
        statements.append(self.affine(f"{name}_{len(hidden)}", *last, given, "y"))
        self.function(f"static void {name}(const float *x, float *y)", *statements)
        return name
