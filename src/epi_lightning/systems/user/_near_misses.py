"""Members of a user's class that look like declarations, and would not be applied."""

import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from difflib import get_close_matches
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._declarations import listed

_LIKE_A_NAME, _LIKE_A_SYNONYM = 0.85, 0.93  # a letter or two, and a letter
# What some kind of system declares, and other words for it.
_DECLARATIONS = {
    "c": "constraint constraints path_constraint state_bounds state_limits x_bounds",
    "f": "",
    "start": "",
    "start_bounds": "initial_state initial_bounds x0",
    "final_cost": "terminal_cost end_cost terminal_penalty final_penalty mayer",
    "final_constraint": "terminal_constraint end_constraint goal_constraint terminal_set "
    "terminal_condition final_condition c_final final_c c_terminal terminal_c",
    "terminated": "done is_done terminate termination terminal is_terminal failed",
    "succeeded": "success is_success succeed succeeds reached goal_reached",
    "reached": "succeeded success arrived at_goal goal_reached",
    "observe": "observation obs get_obs",
    "sees": "see",
    "control_bounds": "action_bounds input_bounds u_bounds ctrl_bounds control_limits "
    "action_limits input_limits u_limits u_limit control_range u_max u_min control_low",
    "control_levels": "action_levels input_levels control_values discrete_controls",
    "control_rate_bounds": "rate_bounds rate_limit control_rate_limits slew_rate du_bounds",
    "initial_control": "first_control start_control initial_input initial_action u_init",
    "parameter_bounds": "param_bounds parameter_range",
    "draw_parameters": "draw_params sample_parameters",
    "hidden_parameters": "hidden_params",
    "signals": "exogenous forecasts",
    "disturbances": "process_noise",
    "sensor_noise": "measurement_noise observation_noise",
}
# What only a config can set.
_TASK_KEYS = {
    "delay": "actuator_delay input_delay control_delay delay_bounds delay_range dead_time latency",
    "actuator_gain": "actuator_gain_bounds gain_bounds gain_range",
    "clock": "",
    "clock.dt": "sample_time timestep time_step ts",
    "clock.duration": "horizon episode_length",
    "clock.endless": "",
    "clock.announced": "",
    "noise": "",
    "max_step": "",
}
_KEYS = {key.split(".")[-1]: key for key in _TASK_KEYS}
_SYNONYMS = _DECLARATIONS | {name: _TASK_KEYS[key] for name, key in _KEYS.items()}


def _members(holders: Any) -> dict[str, Any]:
    return {name: it for holder in holders for name, it in vars(holder).items() if name[0] != "_"}


def _meant(name: str, value: Any, real: set[str]) -> str | None:
    """A member of the public class comes before one that only other kinds have."""
    for names in (sorted(real), [*_SYNONYMS]):
        synonyms = {word: it for it in names for word in _SYNONYMS.get(it, "").split()}
        if name not in names and (near := get_close_matches(name, synonyms, 1, _LIKE_A_SYNONYM)):
            return synonyms[near[0]]
        if near := get_close_matches(name, names, 1, _LIKE_A_NAME):
            return near[0]
    if re.search(r"^(final|terminal|end)_.*(constraint|limit|bound|condition)", name):
        return "final_constraint"
    return "c" if "constraint" in name and callable(value) else None


def _is_limit(name: str, meant: str, value: Any) -> bool:
    """A class that uses a limit itself, as in a penalty, still means it to hold."""
    if meant in ("control_bounds", "control_rate_bounds"):
        return listed(value) and not name.endswith(("max", "min", "low"))  # those may be a scale
    return meant == "final_constraint" and callable(value)


def _suspects(user: Any, base: type) -> Iterator[tuple[str, str, bool]]:
    """Each one's name and remedy, and whether it is excused if the class reads it."""
    real = set(_members(base.__mro__)).union(*map(inspect.get_annotations, base.__mro__))
    holders = [it for it in (*reversed(type(user).__mro__), user) if it not in base.__mro__]
    own = {name: it for name, it in _members(holders).items() if it is not None}
    for name in sorted(own.keys() - real):
        meant = _meant(name.lower(), own[name], real)
        if not meant or (len(name) == 1 and name.isupper()):  # a matrix or a constant, as C is
            continue
        excusable = not _is_limit(name, meant, own[name])
        if meant in _KEYS.keys() - real:
            yield name, f"Set task.{_KEYS[meant]} in the config.", True
        elif meant not in real:
            yield name, f"{base.__name__} has no '{meant}'.", excusable
        elif meant not in own and not (meant == "start_bounds" and "start" in own):
            yield name, f"Did you mean '{meant}'?", excusable
        elif meant in ("c", "final_constraint"):
            yield name, f"Return every limit from '{meant}'.", True
    last = {it: at for at, holder in enumerate(holders) for it in vars(holder)}
    if {"start", "start_bounds"} <= own.keys() & real and last["start_bounds"] >= last["start"]:
        yield "start_bounds", "The class also has start: keep one.", True


@contextmanager
def _recording(user: Any, read: set[str]) -> Iterator[None]:
    """Note the attributes of `user` that are read."""
    kind: Any = type(user)

    def noting(self: Any, name: str) -> Any:
        read.add(name)
        return kind.__getattribute__(self, name)

    members = {"__getattribute__": noting, "__module__": kind.__module__, "__slots__": ()}
    object.__setattr__(user, "__class__", type(kind)(kind.__name__, (kind,), members))
    try:
        yield
    finally:
        object.__setattr__(user, "__class__", kind)


@contextmanager
def refusing_near_misses(user: Any, base: type) -> Iterator[None]:
    """Build the system within this, so that what its methods read is known to be their own."""
    suspects, read = list(_suspects(user, base)), set[str]()

    def unapplied(limits_only: bool) -> str:
        return " ".join(
            f"{type(user).__name__}.{name} would not be applied. {remedy} "
            "If it is the class's own, begin its name with an underscore."
            for name, remedy, excusable in suspects
            if not (excusable and (limits_only or name in read))
        )

    if message := unapplied(limits_only=True):
        raise ConfigError(message)
    try:
        with _recording(user, read) if suspects else nullcontext():
            yield
    except ConfigError as error:
        if message := unapplied(limits_only=False):  # which is often the cause
            raise ConfigError(f"{str(error).rstrip('.')}. Also, {message}") from error
        raise
    if message := unapplied(limits_only=False):
        raise ConfigError(message)
