"""Which value each argument of a user's method is given."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from inspect import Parameter

from epi_lightning._errors import ConfigError

# The arguments that a method may add, by name, and the role that each name stands for.
_ADDED = {"t": "t", "time": "t", "p": "p", "params": "p", "parameters": "p"}
# These are roles only where the method would otherwise have too many arguments: a state may be u.
_CONTROLS = {"u": "u", "control": "u", "u_prev": "u_prev"}
# The usual arguments go by their place. Their names only show when that is a surprise.
_USUAL = {
    **dict.fromkeys(("x", "state", "states"), "x"),
    **dict.fromkeys(("u", "control", "controls", "ctrl", "action", "actions"), "u"),
    **{name: name for name in ("data", "qpos", "qvel", "side", "generator")},
}
_STATES = {"x", "y", "data"}  # any of which may fairly be called a state, or data
_MEANINGS = {
    "x": "the state",
    "y": "the other agent's state",
    "u": "the control",
    "u_prev": "the previous control",
    "t": "the time",
    "p": "the parameters",
    "n": "the number of starts",
    "data": "the model's data",
}


def _meaning(role: str) -> str:
    return _MEANINGS.get(role, f"`{role}`")


class Signature:
    """A method takes its `usual` roles in order, and may add those `offered` by name.

    `refused` says why a role is not offered. `roles` are those that it takes, in order, and
    `keywords` names the ones that must be passed by keyword.
    """

    def __init__(
        self,
        label: str,
        method: Callable,
        usual: tuple[str, ...],
        offered: Collection[str],
        refused: Mapping[str, str],
    ) -> None:
        self._label, self._usual, self._offered = label, usual, offered
        self.roles, self.keywords = usual, dict[str, str]()
        try:
            arguments = list(inspect.signature(method).parameters.values())
        except (TypeError, ValueError):  # compiled code may have no signature
            arguments = []
        named = [it for it in arguments if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)]
        passed = [it for it in named if it.default is it.empty]
        if len(passed) > len(usual):
            self._place_by_name(passed, refused)
        else:
            passed = [it for it in named if it.kind is not it.KEYWORD_ONLY][: len(usual)]
        self._passed = [it.name for it in passed]
        self._left_out = [it.name for it in named if it.name not in self._passed]

    def _place_by_name(self, required: list[Parameter], refused: Mapping[str, str]) -> None:
        added = {name: role for name, role in _ADDED.items() if role not in self._usual}
        if sum(it.name not in added for it in required) > len(self._usual):
            added |= {name: role for name, role in _CONTROLS.items() if role not in self._usual}
        if sum(it.name not in added for it in required) != len(self._usual):
            extras = " and ".join(f"`{role}` for {_meaning(role)}" for role in self._offered)
            raise ConfigError(
                f"{self._label} takes ({', '.join(it.name for it in required)}). It must take "
                f"({', '.join(self._usual)}){f', and may add {extras}' if extras else ''}"
            )
        for it in required:
            if it.name in added and (role := added[it.name]) not in self._offered:
                reason = refused.get(role, f"{_meaning(role)} has no meaning there")
                raise ConfigError(f"{self._label} cannot take `{it.name}`: {reason}")
        rest = iter(self._usual)
        self.roles = tuple(added.get(it.name) or next(rest) for it in required)
        for role, it in zip(self.roles, required, strict=True):
            if it.kind is it.KEYWORD_ONLY:
                self.keywords[role] = it.name

    def doubts(self, has_parameters: bool) -> Iterator[str]:
        """Where a name promises one value and its argument gets another, or none."""
        # Without parameters, `p` is as likely to be a position or a power.
        added = {name: role for name, role in _ADDED.items() if role != "p" or has_parameters}
        surprises, wanted = [], []
        for name, role in zip(self._passed, self.roles, strict=False):
            meant = (_USUAL | added).get(name, role)
            if meant != role and not {meant, role} <= _STATES:
                surprises.append(f"{_meaning(role)} as `{name}`")
                wanted += [meant] if meant in self._offered else []
        if surprises:
            yield (
                f"{self._label} is given {' and '.join(surprises)}, since its arguments "
                f"({', '.join(self._usual)}) go by their place. Write "
                f"({', '.join(['self', *self._usual, *wanted])}), even if one is unused. "
                "If you meant this, rename the argument."
            )
        added |= {name: role for name, role in _CONTROLS.items() if role in self._offered}
        for name in self._left_out:
            if (role := added.get(name, "")) and role not in self.roles:
                remedy = f"Remove the default to be given {_meaning(role)}, or rename it"
                yield (
                    f"{self._label} is never given `{name}`, which keeps its default. "
                    f"{remedy if role in self._offered else 'Rename it'} to silence this."
                )
