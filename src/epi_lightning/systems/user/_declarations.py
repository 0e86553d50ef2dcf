"""The tables that a user's class declares: ranges, choices of components, and deviations."""

import dis
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from types import CodeType
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, suggest

_MEMBERS = (
    *("control_bounds", "start_bounds", "state_names", "control_names", "constraint_names", "sees"),
    *("parameter_bounds", "draw_parameters", "hidden_parameters", "disturbances", "sensor_noise"),
    *("succeeded", "final_cost"),
)
_LATER_MEMBERS = "control_rate_bounds", "initial_control", "final_constraint"


def attributes_read(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from attributes_read(instruction.argval)


def private_members(user: Any) -> list[str]:
    """Members that only happen to be named like declarations.

    The first release gave these names no meaning, so a class may scale `u` by `control_bounds` of
    its own. It is taken for such a class if its methods read every such member that it has.
    A name that came later is the class's own whenever it reads it.
    """
    present = [member for member in _MEMBERS if getattr(user, member, None) is not None]
    read = {
        attribute
        for kind in type(user).__mro__
        for method in vars(kind).values()
        if inspect.isfunction(method)
        for attribute in attributes_read(inspect.unwrap(method).__code__)
    }
    later = [it for it in _LATER_MEMBERS if it in read and getattr(user, it, None) is not None]
    return (present if read.issuperset(present) else []) + later


def numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None


def listed(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, (str, Mapping))


def ranges(label: str, value: Any, count: int | None = None) -> np.ndarray:
    """[(low, high), ...] as an array [count, 2].

    With a `count`, one pair may stand for all. Without, a number is a range of no width.
    """
    if not listed(value) or not len(entries := list(value)):
        raise ConfigError(f"{label} must be a list of (low, high), not {value!r}")
    if count is not None and not np.ndim(entries[0]) and len(entries) == 2:
        entries = [entries]
    rows = []
    for entry in entries:
        pair = numbers(entry)
        if pair is not None and count is None and pair.ndim == 0:
            pair = pair.repeat(2)
        if pair is None or pair.shape != (2,):
            raise ConfigError(f"{label}: {entry!r} is not a pair of finite numbers (low, high)")
        if pair[0] > pair[1] or (count is not None and pair[0] == pair[1]):
            raise ConfigError(f"{label}: {entry!r} must be (low, high), with low below high")
        rows.append(pair)
    if count is not None and len(rows) not in (1, count):
        raise ConfigError(f"{label} must hold {count} pairs, or one for all, not {len(rows)}")
    return np.array(rows * count if count and len(rows) == 1 else rows)


def picks(label: str, entries: Any, names: Sequence[str]) -> list[int]:
    """The columns that `entries` give by index or name. `goal` names all of `goal[0]`, ..."""
    columns: list[int] = []
    for entry in entries if listed(entries) else [entries]:
        if isinstance(entry, str):
            found = [i for i, name in enumerate(names) if entry in (name, name.partition("[")[0])]
            if not found:
                raise ConfigError(f"{label}: nothing is named '{entry}'. {suggest(entry, names)}")
            columns += found
        elif isinstance(entry, Integral) and 0 <= int(entry) < len(names):
            columns.append(int(entry))
        else:
            raise ConfigError(
                f"{label}: {entry!r} is neither a name nor an index from 0 to {len(names) - 1}"
            )
    return columns


def deviations(label: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """{component: deviation} as an array over `names`, with 0 for those left out."""
    result = np.zeros(len(names))
    if value is None:
        return result
    if not isinstance(value, Mapping):
        raise ConfigError(
            f"{label} must map a component's name or index to its deviation, "
            f"such as {{{names[0]!r}: 0.1}}, not {value!r}"
        )
    for entry, given in value.items():
        deviation = numbers(given)
        if deviation is None or deviation.ndim or deviation < 0:
            raise ConfigError(f"{label}: {entry!r} needs a number of 0 or more, not {given!r}")
        result[picks(label, entry, names)] = deviation
    return result
