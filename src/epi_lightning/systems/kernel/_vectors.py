"""LLVM's instructions on vectors that hold one number for each of several episodes.

The common functions are written out, since a library's take one number at a time. No result
depends on its neighbours in the vector, so an episode is the same in any batch.
"""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

LANES = 8
DOUBLES, FLOATS, MASK = (f"<{LANES} x {it}>" for it in ("double", "float", "i1"))

_LN2, _LN2_REST = math.log(2), 2.3190468138462996e-17
_PI_REST = 1.2246467991473532e-16


@dataclass
class Code:
    """A function's body as it is written, and the declarations that it needs."""

    declared: set[str]
    lines: list[str] = field(default_factory=list)

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.do(f"{name} = {instruction}")
        return name

    def label(self) -> str:
        self.do("")  # so that no two labels have one number
        return f"at{len(self.lines)}"

    @contextmanager
    def counting(self, start: str, stop: str) -> Iterator[str]:
        """A loop that runs at least once, and its index."""
        before, body, after, done = (self.label() for _ in range(4))
        self.do(f"br label %{before}\n{before}:\nbr label %{body}\n{body}:")
        index = self.value(f"phi i64 [{start}, %{before}], [%{body}.next, %{after}]")
        yield index
        self.do(f"br label %{after}\n{after}:\n%{body}.next = add i64 {index}, 1")
        more = self.value(f"icmp slt i64 %{body}.next, {stop}")
        self.do(f"br i1 {more}, label %{body}, label %{done}\n{done}:")

    def load(self, pointer: str, offset: int | str, kind: str = DOUBLES) -> "Vector":
        at = self.value(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        return Vector(self, self.value(f"load {kind}, ptr {at}, align 4"), kind)


@dataclass(frozen=True)
class Vector:
    code: Code
    name: str
    kind: str = DOUBLES

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        scalar = "double" if self.kind == DOUBLES else "float"
        number = float(other if self.kind == DOUBLES else np.float32(other))
        return Vector(self.code, f"splat ({scalar} 0x{struct.pack('>d', number).hex()})", self.kind)

    def made(self, instruction: str, kind: str | None = None) -> "Vector":
        return Vector(self.code, self.code.value(instruction), kind or self.kind)

    def binary(self, operation: str, other: "Vector | float", kind: str | None = None) -> "Vector":
        return self.made(f"{operation} {self.kind} {self.name}, {self.like(other).name}", kind)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self.binary("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.binary("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.binary("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.binary("fdiv", other)

    def __neg__(self) -> "Vector":
        return self.made(f"fneg {self.kind} {self.name}")

    def compared(self, how: str, other: "Vector | float") -> "Vector":
        return self.binary(f"fcmp {how}", other, MASK)

    def where(self, mask: "Vector", other: "Vector | float") -> "Vector":
        kind = self.kind
        return self.made(
            f"select {MASK} {mask.name}, {kind} {self.name}, {kind} {self.like(other).name}"
        )

    def cast(self, how: str, kind: str) -> "Vector":
        return self.made(f"{how} {self.kind} {self.name} to {kind}", kind)

    def call(self, intrinsic: str, *others: "Vector | float") -> "Vector":
        name = f"@llvm.{intrinsic}.v{LANES}f{64 if self.kind == DOUBLES else 32}"
        given = [self, *map(self.like, others)]
        self.code.declared.add(f"declare {self.kind} {name}({', '.join(it.kind for it in given)})")
        arguments = ", ".join(f"{it.kind} {it.name}" for it in given)
        return self.made(f"call {self.kind} {name}({arguments})")

    def store(self, pointer: str, offset: int | str) -> None:
        at = self.code.value(f"getelementptr {self.kind}, ptr {pointer}, i64 {offset}")
        self.code.do(f"store {self.kind} {self.name}, ptr {at}, align 4")


def _bits(x: Vector, *steps: tuple[str, int]) -> Vector:
    """Integer operations on a number's bits."""
    scalar = "i64" if x.kind == DOUBLES else "i32"
    bits = x.cast("bitcast", f"<{LANES} x {scalar}>")
    for operation, number in steps:
        bits = bits.made(f"{operation} {bits.kind} {bits.name}, splat ({scalar} {number})")
    return bits.cast("bitcast", x.kind)


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The lowest power's is first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.call("fmuladd", x, coefficient)
    return total


def _within(x: Vector, low: float, high: float) -> Vector:
    x = x.like(low).where(x.compared("olt", low), x)
    return x.like(high).where(x.compared("ogt", high), x)


def _power_of_two(whole: Vector) -> Vector:
    """Adding a large number leaves the biased exponent in the last bits."""
    digits, bias = (52, 1023) if whole.kind == DOUBLES else (23, 127)
    return _bits(whole + (2.0**digits + bias), ("shl", digits))


def _exponent_and_rest(x: Vector) -> tuple[Vector, Vector]:
    """n and r, where exp(x) = 2^n (1 + r)."""
    n = (x * (1 / _LN2)).call("rint")
    r = n.call("fma", -_LN2_REST, n.call("fma", -_LN2, x))
    return n, r * _polynomial(r, [1 / math.factorial(k) for k in range(1, 14)])


def exp(x: Vector) -> Vector:
    n, rest = _exponent_and_rest(_within(x, -750.0, 710.0))
    half = (n * 0.5).call("floor")  # in two factors, to reach the denormals and infinity
    return (rest + 1.0) * _power_of_two(half) * _power_of_two(n - half)


def tanh(x: Vector) -> Vector:
    n, rest = _exponent_and_rest(_within(x, -20.0, 20.0).call("fabs") * 2.0)
    scale = _power_of_two(n)
    grown = scale.call("fmuladd", rest, scale - 1.0)
    return (grown / (grown + 2.0)).call("copysign", x)


def log(x: Vector) -> Vector:
    denormal = x.compared("olt", 2.0**-1022)
    scaled = (x * 2.0**54).where(denormal, x)
    # Shifted so that the mantissa runs from the root of a half to the root of two.
    low = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]
    moved = _bits(scaled, ("add", (1023 << 52) - low))
    mantissa = _bits(moved, ("and", 2**52 - 1), ("add", low))
    n = _bits(moved, ("lshr", 52), ("or", (1023 + 52) << 52)) - (2.0**52 + 1023)
    n = n - x.like(54.0).where(denormal, 0.0)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = n.call("fmuladd", _LN2, s * _polynomial(s * s, [2 / k for k in range(1, 23, 2)]))
    result = result.where(x.compared("olt", math.inf), x)
    return result.where(
        x.compared("ogt", 0.0), x.like(-math.inf).where(x.compared("oeq", 0.0), math.nan)
    )


def _sine(x: Vector, quarter_turns: int) -> Vector:
    """Of x plus so many right angles. It loses digits only past 1e14, where x has few itself."""
    turns = (x * (1 / math.pi) + quarter_turns / 2).call("rint")
    n = turns - quarter_turns / 2
    r = _within(n.call("fma", -_PI_REST, n.call("fma", -math.pi, x)), -1.6, 1.6)
    near = r * _polynomial(r * r, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
    return near.where(((turns * 0.5).call("floor") * 2.0).compared("oeq", turns), -near)


def silu(x: Vector) -> Vector:
    """In single precision."""
    y = _within(-x, -87.0, 87.0)
    n = (y * (1 / _LN2)).call("rint")
    rest = _polynomial(n.call("fmuladd", -_LN2, y), [1 / math.factorial(k) for k in range(7)])
    return x / rest.call("fmuladd", _power_of_two(n), 1.0)


def relu(x: Vector) -> Vector:
    return x.like(0.0).where(x.compared("olt", 0.0), x)


def _from_the_library(name: str, *given: Vector) -> Vector:
    code, result = given[0].code, "poison"
    code.declared.add(f"declare double @{name}({', '.join(['double'] * len(given))})")
    for lane in range(LANES):
        each = (code.value(f"extractelement {DOUBLES} {it.name}, i32 {lane}") for it in given)
        found = code.value(f"call double @{name}({', '.join(f'double {it}' for it in each)})")
        result = code.value(f"insertelement {DOUBLES} {result}, double {found}, i32 {lane}")
    return Vector(code, result)


def _flag(mask: Vector) -> Vector:
    return Vector(mask.code, "").like(1.0).where(mask, 0.0)


def _extreme(how: str, a: Vector, b: Vector) -> Vector:
    """A NaN wins, as in torch."""
    return a.where(a.compared("uno", a), a.where(a.compared(how, b), b))


def _true(x: Vector) -> Vector:
    return x.compared("une", 0.0)


_LIBRARY = "pow fmod atan2 hypot log1p expm1 erf asin acos atan sinh cosh asinh acosh atanh"
# CasADi's operations, as `graph/_kernels.py` interprets them.
OPERATIONS: dict[int, Callable[..., Vector]] = {
    ca.OP_ADD: Vector.__add__,
    ca.OP_SUB: Vector.__sub__,
    ca.OP_MUL: Vector.__mul__,
    ca.OP_DIV: Vector.__truediv__,
    ca.OP_NEG: Vector.__neg__,
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: a.like(1.0) / a,
    ca.OP_SQRT: lambda a: a.call("sqrt"),
    ca.OP_FABS: lambda a: a.call("fabs"),
    ca.OP_FLOOR: lambda a: a.call("floor"),
    ca.OP_CEIL: lambda a: a.call("ceil"),
    ca.OP_COPYSIGN: lambda a, b: a.call("copysign", b),
    ca.OP_SIGN: lambda a: a.like(1.0).call("copysign", a).where(a.compared("one", 0.0), a),
    ca.OP_FMAX: lambda a, b: _extreme("ogt", a, b),
    ca.OP_FMIN: lambda a, b: _extreme("olt", a, b),
    ca.OP_LT: lambda a, b: _flag(a.compared("olt", b)),
    ca.OP_LE: lambda a, b: _flag(a.compared("ole", b)),
    ca.OP_EQ: lambda a, b: _flag(a.compared("oeq", b)),
    ca.OP_NE: lambda a, b: _flag(a.compared("une", b)),
    ca.OP_NOT: lambda a: _flag(a.compared("oeq", 0.0)),
    ca.OP_AND: lambda a, b: _flag(_true(a).binary("and", _true(b))),
    ca.OP_OR: lambda a, b: _flag(_true(a).binary("or", _true(b))),
    ca.OP_IF_ELSE_ZERO: lambda a, b: b.where(_true(a), 0.0),
    ca.OP_EXP: exp,
    ca.OP_LOG: log,
    ca.OP_TANH: tanh,
    ca.OP_SIN: lambda a: _sine(a, 0),
    ca.OP_COS: lambda a: _sine(a, 1),
    ca.OP_TAN: lambda a: _sine(a, 0) / _sine(a, 1),
    ca.OP_CONSTPOW: lambda a, b: _from_the_library("pow", a, b),
    **{
        getattr(ca, f"OP_{name.upper()}"): lambda *given, name=name: _from_the_library(name, *given)
        for name in _LIBRARY.split()
    },
}
