"""The random generators that a user's code holds, which copies and forks would repeat.

A worker process imports this, so it uses torch only where that is loaded already.
"""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# Their objects are searched, but not their code.
_LIBRARIES = sys.stdlib_module_names | {
    *("epi_lightning", "gymnasium", "lightning", "matplotlib", "mujoco", "numpy", "pandas"),
    *("pettingzoo", "scipy", "tensordict", "torch", "torchrl"),
}
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic)
_MOST_OBJECTS = 20_000  # the nearest; `verify` tests for a generator that was not found


def global_generators() -> list[Any]:
    torch = sys.modules.get("torch")
    shared = [np.random.random.__self__, random.random.__self__]  # type: ignore[attr-defined]
    return shared + ([torch.default_generator] if torch else [])


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _module_of(kind: type) -> str | None:
    return getattr(kind, "__module__", None)  # SWIG's types, such as Box2D's, may have none


def _names(code: CodeType) -> list[str]:
    inner = (name for it in code.co_consts if isinstance(it, CodeType) for name in _names(it))
    return [*code.co_names, *inner]


def _used_by(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet filled
            yield cell.cell_contents
    if _is_library(function.__globals__.get("__name__")):
        return
    names, spaces = _names(function.__code__), [function.__globals__]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            if not isinstance(value, ModuleType):
                yield value
            elif not (_is_library(value.__name__) or any(vars(value) is it for it in spaces)):
                spaces.append(vars(value))


def _held_by(thing: Any) -> Iterable[Any]:
    if isinstance(thing, (list, tuple)):
        return thing
    if isinstance(thing, FunctionType):
        return _used_by(thing)
    if isinstance(thing, type):
        return () if _is_library(_module_of(thing)) else [*vars(thing).values(), *thing.__bases__]
    if isinstance(thing, (MethodType, BuiltinMethodType, staticmethod, classmethod, property)):
        return [getattr(thing, name, None) for name in ("__self__", "__func__", "fget")]
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, ModuleType) or _module_of(type(thing)) == "logging":
        return ()
    held = [*thing.values()] if isinstance(thing, dict) else []
    with suppress(Exception):  # its attributes and slots, whatever its own `__getstate__` omits
        held.append(object.__getstate__(thing))
    with suppress(Exception):
        held.append(object.__getattribute__(thing, "__dict__"))
    return [*held, type(thing)]


def own_generators(owner: Any) -> list[Any]:
    """NumPy's, `random`'s and torch's, in its attributes or named by its code. Not the global."""
    torch = sys.modules.get("torch")
    kinds: tuple[type, ...] = (np.random.BitGenerator, np.random.RandomState, random.Random)
    kinds += (torch.Generator,) if torch else ()
    found, queue, seen = [], [owner], set(map(id, global_generators()))
    for thing in queue:
        if issubclass(type(thing), kinds):
            found += [thing] * (not isinstance(thing, random.SystemRandom))
        elif len(queue) < _MOST_OBJECTS:
            is_numpys = isinstance(thing, np.random.Generator)
            for held in [thing.bit_generator] if is_numpys else _held_by(thing):
                if not (issubclass(type(held), _PLAIN) or id(held) in seen):
                    seen.add(id(held))
                    queue.append(held)
    return found


def _seed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        inner = generator._bit_generator
        if isinstance(inner, np.random.MT19937):
            generator.seed(seed % 2**32)
        else:
            generator.set_state(np.random.RandomState(type(inner)(seed)).get_state(legacy=False))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def positions(generators: Sequence[Any]) -> list[bytes]:
    """Where each stands in its stream, in a form that can be compared."""
    states = map(_state, generators)
    return [it.numpy().tobytes() if hasattr(it, "numpy") else pickle.dumps(it) for it in states]


def reseed(generators: Sequence[Any], seed: int) -> None:
    """Each gets a stream of its own, which is not that of `seed` itself."""
    seeds = np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(len(generators), np.uint64)
    for generator, own in zip(generators, seeds.tolist(), strict=True):
        _seed(generator, own)


@contextmanager
def seeded(seed: int, own: Sequence[Any] = ()) -> Iterator[None]:
    """The global generators and `own` follow `seed`, and afterwards go on from where they were."""
    shared = global_generators()
    states = [(generator, _state(generator)) for generator in (*shared, *own)]
    for generator in shared:
        _seed(generator, seed)
    reseed(own, seed)
    try:
        yield
    finally:
        for generator, state in states:
            _restore(generator, state)
