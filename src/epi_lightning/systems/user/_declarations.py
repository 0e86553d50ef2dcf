"""The tables that a user's class declares: ranges, choices of components, and deviations."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, suggest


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


def seen_by_each(label: str, sees: Any, agents: int) -> list[list]:
    """`sees` as a list of entries for each agent."""
    views = [list(it) if listed(it) else [it] for it in sees] if listed(sees) else []
    if len(views) != agents or not all(views):
        raise ConfigError(f"{label} must list what each of the {agents} agents sees, not {sees!r}")
    return views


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
