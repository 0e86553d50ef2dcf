"""Which value each argument of a user's method is given. They go by their names."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from inspect import Parameter

from epi_lightning._errors import ConfigError

# These names mean the same in every method, with a default or without.
_RESERVED = {
    **dict.fromkeys(("t", "time", "t_now", "t_sec", "time_s", "current_time", "sim_time"), "t"),
    **dict.fromkeys(("p", "param", "params", "parameters"), "p"),
    **dict.fromkeys(("u", "control", "controls", "ctrl", "action", "actions"), "u"),
    **dict.fromkeys(("u_prev", "u_previous", "u_last", "prev_u", "last_u"), "u_prev"),
}
# These stand only for a required value that has no argument yet. Elsewhere `a` is a coefficient.
_SYNONYMS = {
    "x": "x X state states s y z own me",
    "y": "y other neighbour neighbor",
    "data": "data d x state",
    "u": "U a input inputs force torque thrust",
    "qpos": "qpos q pos position",
    "qvel": "qvel v vel velocity",
    "generator": "generator gen rng",
}
_MEANINGS = {"t": "time", "p": "parameters", "u": "control", "u_prev": "previous control"}
_REMEDIES = {
    "t": "every episode starts at 0",
    "p": "the parameters are not drawn yet",
    "u": "only f, l and c of an ODE, and f and l of a team, are given the control",
    "u_prev": "only l and c of an ODE or an FMU are given the previous control",
}


@dataclass(frozen=True)
class Signature:
    """The roles that a method must take, those that it may, and what to do for any other."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ("t", "p")
    remedies: Mapping[str, str] = field(default_factory=dict)

    def bind(
        self, label: str, function: Callable, parameters: Collection[str]
    ) -> list[tuple[Parameter, str | None]]:
        """Each argument with its role, or None if it keeps its default."""
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # compiled code may have no signature
            arguments = [Parameter("rest", Parameter.VAR_POSITIONAL)]
        named = [it for it in arguments if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)]
        roles = self._reserved(label, named, bool(parameters))
        missing = [role for role in self.required if role not in roles.values()]
        others = [it.name for it in named if it.name not in roles][: len(missing)]
        for role in missing:
            words = [it for it in _SYNONYMS.get(role, role).split() if it in others]
            roles |= dict.fromkeys(words[:1], role)
        missing = [role for role in missing if role not in roles.values()]
        unknown = [name for name in others if name not in roles]
        roles |= zip(unknown, missing, strict=False)

        bound = [(it, roles.get(it.name)) for it in named]
        if any(it.kind is it.VAR_POSITIONAL for it in arguments):
            bound += [
                (Parameter(it, Parameter.POSITIONAL_ONLY), it) for it in missing[len(unknown) :]
            ]
        order = tuple(role for _, role in bound if role in self.required)
        unfilled = any(role is None and it.default is it.empty for it, role in bound)
        if unfilled or len(order) < len(self.required) or self._is_ambiguous(unknown, order):
            extras = " and ".join(f"`{role}` for the {_MEANINGS[role]}" for role in self.optional)
            raise ConfigError(
                f"{label} takes ({', '.join(it.name for it in named)}), and arguments go by their "
                f"names. It must take ({', '.join(self.required)}), even if one is unused"
                f"{f', and may add {extras}' if extras else ''}"
            )
        for it in named:
            if it.name in parameters and it.name not in roles:
                remedy = self.remedies.get("p", f"take `p`, and read p.{it.name}")
                raise ConfigError(f"{label} is not given the drawn `{it.name}`: {remedy}")
        return bound

    def _reserved(self, label: str, named: list[Parameter], drawn: bool) -> dict[str, str]:
        roles: dict[str, str] = {}
        spare = sum(it.default is it.empty for it in named) > len(self.required)
        for it in named:
            name = it.name.strip("_")
            role = name if name in self.required else _RESERVED.get(name)
            # Where nothing is drawn, `p` may be a position or a power.
            is_own = role == "p" and not (drawn or (spare and it.default is it.empty))
            if role is None or is_own or role in roles.values():
                continue
            if role not in (*self.required, *self.optional):
                remedy = self.remedies.get(role, _REMEDIES[role])
                raise ConfigError(f"{label} cannot take `{it.name}`: {remedy}")
            roles[it.name] = role
        return roles

    def _is_ambiguous(self, unknown: list[str], order: tuple[str, ...]) -> bool:
        """A name of the user's own takes the role that is left, if it stands in that place."""
        used = [name for name in unknown if name.strip("_")]
        could_be_swapped = len(used) > 1 and self.required == ("x", "u")
        return could_be_swapped or "dt" in used or (bool(used) and order != self.required)
