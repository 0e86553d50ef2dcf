"""Names for the columns of a MuJoCo state, by which an agent's view can be listed."""

from collections.abc import Sequence
from typing import Any

import mujoco

from epi_lightning._errors import ConfigError, suggest

_TURN, _SPIN = ("qw", "qx", "qy", "qz"), ("wx", "wy", "wz")
# The suffixes of a joint's positions, and of its velocities.
_PARTS = {
    mujoco.mjtJoint.mjJNT_FREE.value: (("x", "y", "z", *_TURN), ("vx", "vy", "vz", *_SPIN)),
    mujoco.mjtJoint.mjJNT_BALL.value: (_TURN, _SPIN),
}
_ONE_AXIS = ("pos",), ("vel",)


class StateNames:
    """Each column has a name of its own, and belongs to a group: a joint, or a vector."""

    def __init__(self, model: mujoco.MjModel | None = None) -> None:
        self.names: list[str] = []
        self._groups: dict[str, list[int]] = {}
        if model is None:
            return
        for half in range(2):
            for index in range(model.njnt):
                body = model.body(model.jnt_bodyid[index])
                name = model.joint(index).name or body.name or f"joint{index}"
                for part in _PARTS.get(model.jnt_type[index], _ONE_AXIS)[half]:
                    self._append(name, f"{name}.{part}")
        self.add("act", model.na)

    def _append(self, group: str, name: str) -> None:
        self._groups.setdefault(group, []).append(len(self.names))
        self.names.append(f"{name}#{len(self.names)}" if name in self.names else name)

    def add(self, group: str, size: int) -> None:
        for index in range(size):
            self._append(group, group if size == 1 else f"{group}[{index}]")

    def columns(self, entries: Sequence[Any], label: str) -> list[int]:
        columns = []
        for entry in entries:
            if not isinstance(entry, str) and entry in range(len(self.names)):
                columns.append(int(entry))
            elif isinstance(entry, str) and (entry in self._groups or entry in self.names):
                columns += self._groups.get(entry) or [self.names.index(entry)]
            else:
                hint = suggest(str(entry), {*self._groups, *self.names})
                raise ConfigError(f"{label}: the state has no {entry!r}. {hint}")
        return columns

    def views(self, sees: Any, agents: int, label: str) -> list[list[int]]:
        listed = isinstance(sees, (list, tuple)) and len(sees) == agents
        if not listed or not all(isinstance(it, (list, tuple, range)) and it for it in sees):
            raise ConfigError(f"{label} must hold a list for each of {agents} agents, not {sees!r}")
        return [self.columns(entries, label) for entries in sees]
