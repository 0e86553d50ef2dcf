"""Runs a torch function once, and records what it computes as a CasADi graph.

Every storage that depends on the inputs has a twin that holds symbols. Views and edits in place
then need no rules of their own.
"""

import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import casadi as ca
import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from epi_lightning.systems.graph._operations import (
    ARITHMETIC,
    MOST_LOOKED_UP,
    MOVES,
    SHAPE_ONLY,
    entries_of,
    looked_up,
)
from epi_lightning.systems.graph._sharing import shared

_EXITS = (Tensor.numpy, Tensor.__array__, Tensor.tolist, Tensor.__dlpack__)
_LIBRARIES = (
    *(sysconfig.get_path(it) for it in ("stdlib", "purelib")),
    str(Path(__file__).parents[1]),
)
# The others round or wrap around long before float64 does.
_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_SOON_OVERFLOW = "exp", "expm1", "exp2", "sinh", "cosh"
_OVERFLOWED = np.frompyfunc(
    lambda x: ca.if_else(ca.fabs(x) > float(np.finfo(np.float32).max), ca.sign(x) * np.inf, x), 1, 1
)
_INDEX_PLACES = {"index": 1, "index_put": 1, "index_select": 2, "index_copy": 2, "gather": 2}
_WRITES = "index_put", "index_copy"
_BRANCHES = ("_local_scalar_dense", "is_nonzero", "nonzero", "masked_select", "equal")


class Untraceable(BaseException):
    """Says which line prevents a graph. No `except Exception` in a user's code may swallow it."""


def _refuse(reason: str) -> NoReturn:
    frames = [it for it in traceback.extract_stack() if not it.filename.startswith(_LIBRARIES)]
    if not frames:
        raise Untraceable(f"it {reason}")
    frame = frames[-1]
    text = f" (`{frame.line}`)" if frame.line else ""
    raise Untraceable(f"line {frame.lineno} of {Path(frame.filename).name}{text} {reason}")


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _places(tensor: Tensor) -> np.ndarray:
    """Where each entry lies in its storage."""
    places = np.asarray(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy()


def _stored(symbols: np.ndarray, dtype: torch.dtype, name: str, options: Any) -> np.ndarray:
    """What a tensor of `dtype` keeps of an operation's result: flag + flag is a flag."""
    if dtype not in _DTYPES:
        _refuse(f"computes in {dtype}")
    if dtype == torch.float32 and name.removesuffix("_") in _SOON_OVERFLOW:
        return np.asarray(_OVERFLOWED(symbols), dtype=object)
    if dtype.is_floating_point:
        return symbols
    casts_first = options.get("dtype") and name != "_to_copy"
    if casts_first or (name.startswith("bitwise") and dtype != torch.bool):
        _refuse(f"uses torch's `{name}` on integers")
    return ARITHMETIC["truth" if dtype == torch.bool else "trunc"](symbols)


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        # A tensor is kept beside its twin, so that no other storage can take its address.
        self._twins: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._opaque: set[int] = set()  # results that have no symbols, such as a maximum's index

    def follows(self, tensor: Any) -> bool:
        return isinstance(tensor, Tensor) and _storage(tensor) in self._twins

    def read(self, tensor: Tensor) -> np.ndarray:
        if not self.follows(tensor):
            return _numbers(tensor)
        if _storage(tensor) in self._opaque:
            _refuse("uses an index that depends on the data")
        places = _places(tensor)
        return self._twins[_storage(tensor)][1][places.ravel()].reshape(places.shape)

    def write(self, tensor: Tensor, symbols: np.ndarray | None) -> None:
        if not self.follows(tensor):
            whole = tensor.new_empty(0).set_(tensor.untyped_storage())
            self._twins[_storage(tensor)] = tensor, _numbers(whole).astype(object)
        if symbols is None:
            self._opaque.add(_storage(tensor))
        else:
            self._twins[_storage(tensor)][1][_places(tensor).ravel()] = symbols.ravel()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            _refuse("draws random numbers")
        is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
        followed = list(filter(self.follows, tree_leaves((args, kwargs))))
        if followed and func is torch.ops.aten.view.dtype:
            _refuse("reads the bits of a number")
        if is_view or name in SHAPE_ONLY or not followed:
            return func(*args, **kwargs)
        symbols = self._symbols(func, name.removesuffix("_"), args, kwargs)
        result = func(*args, **kwargs)
        first, *others = tree_leaves(result)
        self.write(first, _stored(symbols, first.dtype, name, kwargs))
        for other in others:
            self.write(other, None)
        return result

    def _symbols(self, func: Any, name: str, args: Any, kwargs: Any) -> np.ndarray:
        if name in _BRANCHES:
            _refuse("branches on the data, or takes a plain number from it")
        if name in MOVES:
            return self._moved(func, name, args, kwargs)
        arrays, options = tree_map_only(Tensor, self.read, (args, kwargs))
        try:
            return ARITHMETIC[name](*arrays, **options)
        except (KeyError, TypeError, NotImplementedError):
            _refuse(f"uses torch's `{name}` in a way that has no graph")

    def _moved(self, func: Any, name: str, args: Any, kwargs: Any) -> np.ndarray:
        """The operation is applied to each entry's number in a table, in which 0 stands for 0."""
        if name in ("clone", "_to_copy"):
            return self.read(args[0])
        table: list[Any] = [0.0]
        index = _INDEX_PLACES.get(name)
        if index and any(map(self.follows, tree_leaves(args[index]))):
            return self._looked_up(func, name, *args[: index + 1])

        def numbered(tensor: Tensor) -> Tensor:
            table.extend(self.read(tensor).ravel())
            return torch.arange(len(table) - tensor.numel(), len(table)).double().view(tensor.shape)

        args = [
            it if at == index else tree_map_only(Tensor, numbered, it) for at, it in enumerate(args)
        ]
        if name == "index_put" and any(args[3:]):
            _refuse("accumulates by index")
        if name in ("fill", "constant_pad_nd") and isinstance(args[-1], (int, float)):
            table.append(float(args[-1]))
            args[-1] = len(table) - 1
        places = func(*args, **kwargs).long().numpy()
        return np.fromiter(table, object, len(table))[places.ravel()]

    def _looked_up(self, func: Any, name: str, table: Tensor, *place: Any) -> np.ndarray:
        """By an index that depends on the data. Torch is asked what each value of it would pick."""
        listed = isinstance(place[0], (list, tuple))
        indices = list(place[0]) if listed else [*[None] * (place[0] % table.ndim), place[1]]
        axis, *others = (at for at, it in enumerate(indices) if self.follows(it))
        masks = any(it is not None and it.dtype == torch.bool for it in indices)
        if others or masks or name in _WRITES or (size := table.shape[axis]) > MOST_LOOKED_UP:
            _refuse(
                f"picks entries by the data, which a graph can do with one index into at most "
                f"{MOST_LOOKED_UP}; use torch.where, or an epi.Series"
            )
        index: Any = indices[axis]

        def picked(source: Tensor, by: Tensor) -> np.ndarray:
            indices[axis] = by
            return func(source, *([indices] if listed else [axis, by])).numpy().ravel()

        entries, numbers = self.read(table).ravel(), torch.arange(table.numel()).view(table.shape)
        options = [entries[picked(numbers, torch.full_like(index, it))] for it in range(size)]
        # A table whose entries are their own places tells which of the indices each result took.
        own, shape = torch.arange(index.numel()), list(table.movedim(axis, -1).shape[:-1])
        taken = picked(own.expand(*shape, -1).movedim(-1, axis), own.view(index.shape))
        return looked_up(options, self.read(index).ravel()[taken], wraps=listed)


class _Exits(TorchFunctionMode):
    """Leaving torch is no operation, so the recorder would never hear of it."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _EXITS and self._recorder.follows(args[0]):
            _refuse("leaves torch for NumPy or a list")
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def trace(function: Callable[..., Tensor], *samples: Tensor) -> ca.Function:
    """One row of a batched `function`, from columns to a column. `samples` are [2, size] each.

    The second row has symbols too, so a result that depends on it is found out.
    """
    recorder = _Recorder()
    inputs = [sample.clone() for sample in samples]
    symbols = [ca.SX.sym(f"in{at}", *sample.shape) for at, sample in enumerate(samples)]
    for tensor, matrix in zip(inputs, symbols, strict=True):
        recorder.write(tensor, entries_of(matrix))
    with _Exits(recorder), recorder:
        result = function(*inputs)
    column = ca.SX(ca.vertcat(*recorder.read(result[0].reshape(-1))))
    own = [matrix[0, :].T for matrix in symbols]
    if ca.depends_on(column, ca.vertcat(*(matrix[1, :].T for matrix in symbols))):
        raise Untraceable("one episode's result depends on another's row")
    return shared("traced", own, [column])
