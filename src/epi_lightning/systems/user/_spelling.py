"""Members of a user's class that look like declarations, and that nothing reads."""

import difflib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial, partialmethod
from types import CodeType
from typing import Any

from epi_lightning.systems.user._declarations import attributes_read

_LIKENESS = 0.85  # a letter or two in a name
_OTHER_WORDS = {
    "final_cost": "terminal_cost end_cost terminal_penalty final_penalty mayer",
    "terminated": "done is_done terminate terminates termination terminal is_terminal failed",
    "succeeded": "success is_success succeed succeeds reached goal_reached",
    "reached": "succeeded success arrived at_goal goal_reached",
    "observe": "observation observations obs get_obs",
    "control_bounds": "action_bounds input_bounds u_bounds ctrl_bounds control_limits "
    "action_limits input_limits control_range control_ranges",
    "control_rate_bounds": "rate_bounds rate_limits control_rate_limits slew_rate du_bounds",
    "initial_control": "first_control start_control initial_input u_init",
    "final_constraint": "terminal_constraint terminal_constraints end_constraint",
    "control_names": "action_names input_names",
    "parameter_bounds": "param_bounds params_bounds parameter_range parameter_ranges",
    "draw_parameters": "draw_params sample_parameters",
    "hidden_parameters": "hidden_params",
    "disturbances": "process_noise",
    "sensor_noise": "measurement_noise observation_noise",
    "sees": "see observes",
    "dimensions": "dims",
}
# Declarations that change the plant, and that some kinds of system do not have.
_ELSEWHERE = (
    *("disturbances", "sensor_noise", "start_bounds", "sees"),
    *("terminated", "succeeded", "final_cost", "final_constraint", "control_rate_bounds"),
)


def _functions(member: Any) -> Iterator[Any]:
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, (cached_property, partial, partialmethod)):
        member = member.func
    member = getattr(member, "__func__", member)
    if inspect.isfunction(member):
        yield member
        yield from _functions(getattr(member, "__wrapped__", None))
        for cell in member.__closure__ or ():  # a method under a decorator
            with suppress(ValueError):  # an empty cell
                if inspect.isfunction(cell.cell_contents):
                    yield cell.cell_contents
    elif callable(member) and inspect.isfunction(inner := getattr(member, "__wrapped__", None)):
        yield inner


def _words(code: CodeType) -> Iterator[str]:
    """Its strings, any of which `getattr` may be given."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        elif isinstance(constant, str):
            yield constant


def names_in_use(user: Any) -> set[str]:
    """What its methods read, and the functions of their modules that they call."""
    owned = [it for holder in (*type(user).__mro__, user) for it in vars(holder).values()]
    waiting = [function for it in owned for function in _functions(it)]
    seen, read = set(), set[str]()
    while waiting:
        if (function := waiting.pop()) not in seen:
            seen.add(function)
            read.update(attributes_read(function.__code__), _words(function.__code__))
            called = map(function.__globals__.get, function.__code__.co_names)
            waiting += [
                it
                for it in called
                if inspect.isfunction(it) and it.__module__ == function.__module__
            ]
    return read


def unread_members(user: Any, base: type) -> Iterator[str]:
    """A warning for each. `base` is the public class, whose members are the real names."""
    hints = inspect.get_annotations(base)
    real = {name for name in (*vars(base), *hints) if not name.startswith("_")}
    methods = {
        name
        for name in real
        if callable(vars(base).get(name)) or "Callable" in str(hints.get(name))
    }
    own: dict[str, Any] = {}
    for holder in (*reversed(type(user).__mro__), user):
        if holder not in base.__mro__:
            own |= vars(holder)
    missing = real - own.keys() - ({"start_bounds"} if "start" in own else set())
    suspects = {}
    for name, value in own.items():
        if name.startswith("_") or name in real or value is None:
            continue
        is_method = callable(value) or isinstance(value, classmethod)
        alike = sorted(it for it in missing if (it in methods) == is_method)
        meant = [it for it in alike if name.lower() in _OTHER_WORDS.get(it, "").split()]
        if meant := meant or difflib.get_close_matches(name.lower(), alike, 1, _LIKENESS):
            suspects[name] = f"Did you mean '{meant[0]}'?"
        elif elsewhere := difflib.get_close_matches(name, set(_ELSEWHERE) - real, 1, 0.95):
            suspects[name] = f"{base.__name__} has no '{elsewhere[0]}'."
    in_use = names_in_use(user) if suspects else set()
    for name, hint in suspects.items():
        if name not in in_use:
            yield (
                f"{type(user).__name__}.{name} has no effect, since neither epi_lightning nor the "
                f"class reads it. {hint} To silence this, begin its name with an underscore."
            )
