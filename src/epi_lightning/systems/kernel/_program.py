"""A program that runs a block of episodes side by side, each in one lane of every vector.

Its variables are *registers*: CasADi symbols that stand for slots of one array. Graphs assign to
them, inside loops over the decisions and over whatever an episode has yet to finish.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epi_lightning.systems.kernel._layers import write_layers
from epi_lightning.systems.kernel._machine_code import machine_code
from epi_lightning.systems.kernel._vectors import (
    DOUBLES,
    FLOATS,
    LANES,
    MASK,
    OPERATIONS,
    Code,
    Vector,
)

_CHUNK = 600  # instructions of a graph in one function: LLVM is slower than linear in a long one
_TURN = 2048  # episodes in one call, after which Python may see an interrupt


def _identities(symbols: Any) -> list[int]:
    return [it.element_hash() for it in symbols.nonzeros()]


class Program:
    """Arrays of inputs and results are [steps, size, episodes], or [size, episodes] outside
    `decisions`. The episodes are a multiple of `LANES`."""

    def __init__(self) -> None:
        self._symbols: list[ca.SX] = []
        self._slots: dict[int, int] = {}  # by a symbol's hash
        self._single: set[int] = set()
        self._first: list[float] = []  # each slot's value before any episode
        self._constants: dict[str, int] = {}
        self._spare: list[int] = []  # slots that carry values from one chunk to another
        self._arrays: dict[str, int] = {}
        self._functions: list[str] = []
        self._code, self._step = Code(set()), "0"

    def register(self, size: int = 1, single: bool = False) -> ca.SX:
        """With `single`, what is assigned to it is rounded to float32."""
        self._symbols.append(symbols := ca.SX.sym("r", size))
        for identity in _identities(symbols):
            self._slots[identity] = slot = self._new_slots(1)
            if single:
                self._single.add(slot)
        return symbols

    def _new_slots(self, count: int, value: float = 0.0) -> int:
        self._first += [value] * count
        return len(self._first) - count

    def _slots_of(self, symbols: ca.SX) -> list[int]:
        return [self._slots[it] for it in _identities(symbols)]

    def _constant(self, value: float) -> int:
        """Constants are data, so that other numbers in the same equations need no compiling."""
        if (key := value.hex()) not in self._constants:
            self._constants[key] = self._new_slots(1, value)
        return self._constants[key]

    def assign(self, *pairs: tuple[ca.SX, Any], when: ca.SX | None = None) -> None:
        """Give each register its expression, all at once, in the lanes where `when` is not 0."""
        pairs = tuple(pair for pair in pairs if pair[0].numel())
        targets = self._slots_of(ca.vertcat(*(ca.vec(target) for target, _ in pairs)))
        values = [ca.SX.zeros(target.numel()) + ca.vec(ca.SX(value)) for target, value in pairs]
        outputs = ca.densify(ca.vertcat(*values, 1 if when is None else when))
        inputs = ca.vertcat(*self._symbols)
        graph = ca.Function("stage", [inputs], [outputs])
        self._compile(graph, self._slots_of(inputs), targets, when is not None)

    def _compile(
        self, graph: ca.Function, inputs: list[int], targets: list[int], masked: bool
    ) -> None:
        # A value is known by the slot that it is read from, or by minus one less its line.
        held: dict[int, int] = {}
        known, results = dict[tuple[int, tuple[int, ...]], int](), {}  # each line only once
        for index in range(graph.n_instructions()):
            op, reads = graph.instruction_id(index), graph.instruction_input(index)
            writes = graph.instruction_output(index)
            if op == ca.OP_OUTPUT:
                results[writes[1]] = held[reads[0]]
            elif op == ca.OP_INPUT:
                held[writes[0]] = inputs[reads[1]]
            elif op == ca.OP_CONST:
                held[writes[0]] = self._constant(graph.instruction_constant(index))
            else:
                line_of = op, tuple(held[it] for it in reads)
                held[writes[0]] = known.setdefault(line_of, -1 - len(known))
        lines = list(known)
        last = len(lines) // _CHUNK
        used_in = {it: line // _CHUNK for line, (_, own) in enumerate(lines) for it in own}
        used_in |= dict.fromkeys(results.values(), last)
        carried: dict[int, int] = {}
        for chunk in range(last + 1):
            code, made = Code(self._code.declared), dict[int, Vector]()

            def read(value: int, code: Code = code, made: dict[int, Vector] = made) -> Vector:
                return made.get(value) or code.load("%slots", carried.get(value, value))

            for line in range(chunk * _CHUNK, min(len(lines), (chunk + 1) * _CHUNK)):
                op, operands = lines[line]
                made[value := -1 - line] = OPERATIONS[op](*map(read, operands))
                if used_in.get(value, chunk) > chunk:
                    carried[value] = self._spare.pop() if self._spare else self._new_slots(1)
                    made[value].store("%slots", carried[value])
            if chunk == last:
                found = [read(results[index]) for index in range(len(targets) + 1)]
                self._write(targets, found, found[-1].compared("une", 0.0) if masked else None)
            self._spare += [carried.pop(it) for it in list(carried) if used_in[it] == chunk]
            self._call(code)

    def _write(self, targets: list[int], values: list[Vector], mask: Vector | None) -> None:
        for slot, value in zip(targets, values, strict=False):
            if slot in self._single:
                value = value.cast("fptrunc", FLOATS).cast("fpext", DOUBLES)
            if mask:
                value = value.where(mask, value.code.load("%slots", slot))
            value.store("%slots", slot)

    def _define(self, code: Code) -> str:
        name, body = f"@part{len(self._functions)}", "\n".join(code.lines)
        head = f"define internal void {name}(ptr %slots, ptr %weights) nounwind"
        self._functions.append(f"{head} {{\n{body}\nret void\n}}")
        return name

    def _call(self, code: Code) -> None:
        self._code.do(f"call void {self._define(code)}(ptr %slots, ptr %weights)")

    def network(
        self, inputs: ca.SX, outputs: ca.SX, members: int, hidden: Sequence[int], activation: str
    ) -> None:
        """Independent MLPs in float32, with the `packed` weights that `run` is given."""
        sizes = [inputs.numel() // members, *hidden, outputs.numel() // members]
        # A slot has room for two vectors of floats.
        layers = [2 * self._new_slots(-(-size // 2)) for size in sizes]
        code = Code(self._code.declared)
        offset = write_layers(code, sizes, layers, activation)
        forward, main = self._define(code), self._code
        sources, targets = (
            np.reshape(self._slots_of(it), (members, -1)) for it in (inputs, outputs)
        )
        for member in range(members):
            for at, slot in enumerate(sources[member]):
                main.load("%slots", slot).cast("fptrunc", FLOATS).store("%slots", layers[0] + at)
            own = main.value(f"getelementptr float, ptr %weights, i64 {member * offset}")
            main.do(f"call void {forward}(ptr %slots, ptr {own})")
            for at, slot in enumerate(targets[member]):
                main.load("%slots", layers[-1] + at, FLOATS).cast("fpext", DOUBLES).store(
                    "%slots", slot
                )

    @contextmanager
    def decisions(self) -> Iterator[None]:
        with self._code.counting("0", "%steps") as self._step:
            self._code.do("store i64 0, ptr %turn")
            yield
        self._step = "0"

    @contextmanager
    def times(self, count: int) -> Iterator[None]:
        with self._code.counting("0", str(count)):
            yield

    @contextmanager
    def repeat(self, going: ca.SX) -> Iterator[None]:
        """While a register is above 0 in any lane. The body must leave the other lanes alone."""
        code = self._code
        test, body, done = code.label(), code.label(), code.label()
        code.do(f"br label %{test}\n{test}:")
        mask = code.load("%slots", self._slots_of(going)[0]).compared("ogt", 0.0)
        bits = code.value(f"bitcast {MASK} {mask.name} to i{LANES}")
        code.do(f"br i1 {code.value(f'icmp ne i{LANES} {bits}, 0')}, label %{body}, label %{done}")
        code.do(f"{body}:")
        yield
        code.do(f"br label %{test}\n{done}:")

    def load(self, name: str, register: ca.SX) -> ca.SX:
        """If `run` is given no such array, the register keeps its value."""
        self._copy(name, register, lambda at, slot: self._code.load(at, 0).store("%slots", slot))
        return register

    def load_next(self, name: str, register: ca.SX, turns: int) -> ca.SX:
        """From the one array that has so many `turns` of values in each step."""
        code, step = self._code, self._step
        turn = code.value("load i64, ptr %turn")
        later = code.value(f"add i64 {turn}, 1")
        code.do(f"store i64 {code.value(f'urem i64 {later}, {turns}')}, ptr %turn")
        self._step = code.value(f"add i64 {code.value(f'mul i64 {step}, {turns}')}, {turn}")
        self.load(name, register)
        self._step = step
        return register

    def load_at(self, name: str, register: ca.SX, index: ca.SX) -> None:
        """From an array [any, size, episodes], in which each lane has its own `index`."""
        code, slots, array = self._code, self._slots_of(register), self._array(name)

        def moved(pointer: str, offset: int | str) -> str:
            return code.value(f"getelementptr double, ptr {pointer}, i64 {offset}")

        with code.counting("0", str(LANES)) as lane:
            own = moved("%slots", lane)
            row = code.value(f"load double, ptr {moved(own, LANES * self._slots_of(index)[0])}")
            row = code.value(f"mul i64 {code.value(f'fptosi double {row} to i64')}, {len(slots)}")
            at = moved(moved(moved(array, code.value(f"mul i64 {row}, %episodes")), "%lane"), lane)
            for slot in slots:
                value = code.value(f"load double, ptr {at}")
                code.do(f"store double {value}, ptr {moved(own, LANES * slot)}")
                at = moved(at, "%episodes")

    def _array(self, name: str) -> str:
        index = self._arrays.setdefault(name, len(self._arrays))
        at = self._code.value(f"getelementptr ptr, ptr %arrays, i64 {index}")
        return self._code.value(f"load ptr, ptr {at}")

    def store(self, name: str, register: ca.SX) -> None:
        """Only if `run` is given such an array."""
        self._copy(name, register, lambda at, slot: self._code.load("%slots", slot).store(at, 0))

    def _copy(self, name: str, register: ca.SX, copy: Callable[[str, int], None]) -> None:
        code, slots, array = self._code, self._slots_of(register), self._array(name)
        given, done = code.label(), code.label()
        code.do(f"br i1 {code.value(f'icmp eq ptr {array}, null')}, label %{done}, label %{given}")
        code.do(f"{given}:")
        row = code.value(f"mul i64 {code.value(f'mul i64 {self._step}, {len(slots)}')}, %episodes")
        at = code.value(
            f"getelementptr double, ptr {array}, i64 {code.value(f'add i64 {row}, %lane')}"
        )
        for slot in slots:
            copy(at, slot)
            at = code.value(f"getelementptr double, ptr {at}, i64 %episodes")
        code.do(f"br label %{done}\n{done}:")

    @cached_property
    def _function(self) -> Callable[..., None]:
        return machine_code(
            "\n".join(
                [
                    *sorted(self._code.declared),
                    *self._functions,
                    "define void @run(ptr %slots, ptr %arrays, ptr %weights, i64 %episodes,",
                    "i64 %steps, i64 %first, i64 %last) nounwind {",
                    "entry:\n%turn = alloca i64\nbr label %block\nblock:",
                    "%lane = phi i64 [%first, %entry], [%next, %finished]",
                    *self._code.lines,
                    f"br label %finished\nfinished:\n%next = add i64 %lane, {LANES}",
                    "%more = icmp slt i64 %next, %last",
                    "br i1 %more, label %block, label %end\nend:\nret void\n}",
                ]
            )
        )

    def run(
        self,
        arrays: Mapping[str, np.ndarray],
        steps: int = 0,
        settings: Sequence[tuple[ca.SX, Any]] = (),
        weights: np.ndarray | None = None,
        threads: int = 1,
    ) -> None:
        """`settings` are registers that nothing assigns to, and their values in every episode."""
        (episodes,) = {it.shape[-1] for it in arrays.values()}
        assert not episodes % LANES
        assert all(it.flags.c_contiguous and it.dtype == float for it in arrays.values())
        first, function = np.array(self._first), self._function
        for register, value in settings:
            first[self._slots_of(register)] = np.ravel(value)
        pointers = np.array([arrays[it].ctypes.data if it in arrays else 0 for it in self._arrays])
        turn = min(_TURN, LANES * -(-episodes // (LANES * threads)))

        def run(start: int) -> None:
            room = np.empty(LANES * (len(first) + 1))
            slots = room[-room.ctypes.data // 8 % LANES :][: LANES * len(first)]  # on a cache line
            slots[:] = first.repeat(LANES)
            addresses = (0 if it is None else it.ctypes.data for it in (slots, pointers, weights))
            function(*addresses, episodes, steps, start, min(start + turn, episodes))

        if threads == 1:
            for start in range(0, episodes, turn):
                run(start)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, range(0, episodes, turn)))
