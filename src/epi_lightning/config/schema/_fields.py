"""Dataclass fields that carry their own documentation and limits."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Limit:
    holds: Callable[[float], bool]
    wording: str


POSITIVE = Limit(lambda value: value > 0, "greater than 0")
NON_NEGATIVE = Limit(lambda value: value >= 0, "0 or more")
SHARE = Limit(lambda value: 0 <= value <= 1, "between 0 and 1")
DISCOUNT = Limit(lambda value: 0 < value < 1, "greater than 0 and less than 1")


class Section:
    """What the loader noted of a section. These are no fields, so they are never stored."""

    set_by_user = frozenset[str]()  # dotted keys, from the top level
    load_warnings = tuple[str, ...]()


def setting(default: Any, doc: str, limit: Limit | None = None, choices: Sequence[str] = ()) -> Any:
    """A config field. `limit` applies to every number in it."""
    metadata = {"doc": doc, "limit": limit, "choices": tuple(choices)}
    if default is None or isinstance(default, (bool, int, float, str)):
        return field(default=default, metadata=metadata)
    return field(default_factory=lambda: copy.deepcopy(default), metadata=metadata)
