"""What a controller reads and gives, and whether a plant still agrees with that."""

import math
import re
from collections.abc import Iterator
from typing import Any

from epi_lightning._problem import Problem

Difference = tuple[str, str, str]  # what differs, in the controller and in the plant

_OUTPUT_WORDS = {
    "name": "the name",
    "bounds": "the range",
    "levels": "the set of levels",
    "rate_bounds": "the range of the rate",
    "initial": "the initial value",
}
_DT = {True: "the coming interval", False: "the interval that has just ended"}
_NUMBER = re.compile(r"(?<![\w\[.])(\d+\.?\d*(?:e[-+]?\d+)?)(?![\w\]])")


def interface(task: Problem) -> dict[str, Any]:
    """As plain data, in the controls' own units. What an old checkpoint lacks is None."""
    outputs = []
    for index in range(sum(task.action_sizes)):
        low, high = (it[index] if it else None for it in (task.control_low, task.control_high))
        rates = initial = None
        if low is not None and high is not None:
            half = (high - low) / 2
            if task.action_rates:
                pair = task.action_rates[2 * index : 2 * index + 2]
                rates = [half * rate if math.isfinite(rate) else None for rate in pair]
            if first := task.first_action or task.initial_action:
                initial = low + half * (first[index] + 1)
        outputs.append(
            {
                "name": task.control_names[index] if task.control_names else None,
                "bounds": None if low is None else [low, high],
                "levels": list(task.control_levels[index] if task.control_levels else ()) or None,
                "rate_bounds": rates if rates != [None, None] else None,
                "initial": initial,
            }
        )
    return {
        "inputs": list(task.observation_names) or None,
        "input_sizes": list(task.observation_sizes) or None,
        "outputs": outputs,
        "output_sizes": list(task.action_sizes),
        "dt": _DT[task.announced],
    }


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_shown, value))})"
    return "none" if value is None else repr(value) if isinstance(value, str) else f"{value:.9g}"


def _is_numbered(names: tuple[str, ...]) -> bool:
    """Whether the user gave none. To give some later changes nothing."""
    return all(re.fullmatch(r"[xu]\[\d+\]", name) for name in names)


def interface_differences(trained: Problem, plant: Problem) -> Iterator[Difference]:
    """The two have the same sizes."""
    if trained.announced != plant.announced:
        yield "dt (task.clock.announced)", _DT[trained.announced], _DT[plant.announced]
    if trained.observation_sizes not in ((), plant.observation_sizes):
        sizes = map(str, (trained.observation_sizes, plant.observation_sizes))
        yield "each agent's number of inputs", next(sizes), next(sizes)
    spacing = {name: every for name, _, every, _ in plant.signals}
    for name, _, every, preview in trained.signals:
        if preview and spacing.get(name, every) != every:
            yield f"the spacing of the preview of '{name}'", f"{every:g} s", f"{spacing[name]:g} s"
    pairs = zip(interface(trained)["outputs"], interface(plant)["outputs"], strict=True)
    for index, (before, now) in enumerate(pairs):
        compared = {
            "name": not _is_numbered(trained.control_names),
            "bounds": before["bounds"] is not None,
            "levels": True,
            "rate_bounds": True,
            "initial": None not in (before["initial"], now["initial"]),
        }
        for key, words in _OUTPUT_WORDS.items():
            if compared[key] and not _alike(before[key], now[key]):
                yield f"{words} of control {index}", _shown(before[key]), _shown(now[key])


def _alike(one: Any, other: Any, tolerance: float = 1e-9) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(_alike(*pair, tolerance) for pair in pairs)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=tolerance)
    return bool(one == other)


def input_differences(trained: Problem, plant: Problem, exact: bool) -> Iterator[Difference]:
    """An input's name is a formula in the states, or "" where there is none.

    Unless `exact`, only its states count, so that an override may move a set point or a scale.
    An edit of the source may not, since an export would still give the old formula.
    """
    states, named = (
        trained.state_names,
        dict(zip(trained.state_names, plant.state_names, strict=False)),
    )
    if _is_numbered(states):
        states = plant.state_names

    def terms(formula: str) -> list[Any]:
        if exact:
            return [float(it) if n % 2 else it for n, it in enumerate(_NUMBER.split(formula))]
        return [it for it in states if re.search(rf"(?<!\S){re.escape(it)}(?!\S)", formula)]

    pairs = zip(trained.observation_names, plant.observation_names, strict=False)
    for index, (before, now) in enumerate(pairs):
        if states != trained.state_names:
            before = " ".join(named.get(word, word) for word in before.split())
        if before and (now or exact) and not _alike(terms(before), terms(now), 1e-4):
            yield f"input {index}", repr(before), repr(now) if now else "another function"
