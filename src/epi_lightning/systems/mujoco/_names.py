"""Names for the columns of a MuJoCo state, by which an agent's view can be listed."""

from collections.abc import Sequence
from typing import Any

import mujoco

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.user._declarations import picks, seen_by_each

_TURN, _SPIN = ("qw", "qx", "qy", "qz"), ("wx", "wy", "wz")
# The suffixes of a joint's positions, and of its velocities.
_PARTS = {
    mujoco.mjtJoint.mjJNT_FREE.value: (("x", "y", "z", *_TURN), ("vx", "vy", "vz", *_SPIN)),
    mujoco.mjtJoint.mjJNT_BALL.value: (_TURN, _SPIN),
}
_ONE_AXIS = ("pos",), ("vel",)


class StateNames:
    """Each column has a name of its own, and belongs to a group: a joint, or a vector."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.names: list[str] = []
        self._groups: dict[str, list[int]] = {}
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

    def _columns(self, entries: Sequence[Any], label: str) -> list[int]:
        columns = []
        for entry in entries:
            if isinstance(entry, str) and entry not in self.names and entry not in self._groups:
                hint = suggest(entry, {*self._groups, *self.names})
                raise ConfigError(f"{label}: nothing is named '{entry}'. {hint}")
            group = self._groups.get(entry) if isinstance(entry, str) else None
            columns += group or picks(label, [entry], self.names)
        return columns

    def views(self, sees: Any, agents: int, label: str) -> list[list[int]]:
        return [self._columns(entries, label) for entries in seen_by_each(label, sees, agents)]
