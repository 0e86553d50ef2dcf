"""Which of a model's controls each agent drives, and over what range."""

from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.user._declarations import ranges

Agents = Sequence[Sequence[str | int]]

# A bare name is looked for in this order.
_KINDS = ("joint", "actuator", "tendon", "site", "body")


def _target(model: mujoco.MjModel, actuator: int) -> tuple[str, str]:
    """The kind and name of what an actuator acts on."""
    transmission, (first, reference) = mujoco.mjtTrn, model.actuator_trnid[actuator]
    kind = {
        transmission.mjTRN_JOINT: "joint",
        transmission.mjTRN_JOINTINPARENT: "joint",
        transmission.mjTRN_SO3: "joint" if reference < 0 else "site",
        transmission.mjTRN_TENDON: "tendon",
        transmission.mjTRN_BODY: "body",
    }.get(transmission(model.actuator_trntype[actuator]), "site")
    return kind, getattr(model, kind)(first).name


class Controls:
    """Entries of MuJoCo's `ctrl`, in the order of the agents' actions."""

    def __init__(self, model: mujoco.MjModel, agents: Agents, bounds: Any = None) -> None:
        self._model = model
        self._actuators: dict[tuple[str, str], list[int]] = {}
        for actuator in range(model.nactuator):
            for key in (("actuator", model.actuator(actuator).name), _target(model, actuator)):
                if key[1]:
                    self._actuators.setdefault(key, []).append(actuator)
        self.indices: list[int] = []
        self.names: list[str] = []
        sizes = []
        for entries in agents:
            before = len(self.indices)
            for entry in entries:
                self._claim(entry)
            sizes.append(len(self.indices) - before)
            if not sizes[-1]:
                raise ConfigError(f"the actuators of {list(entries)} take no control")
        self.sizes = tuple(sizes)
        self._set_ranges(bounds)
        self._used = np.arange(max(sizes)) < np.array(sizes)[:, None]

    def _find(self, entry: str | int) -> list[int]:
        if not isinstance(entry, str):
            if entry not in range(self._model.nactuator):
                raise ConfigError(
                    f"{entry!r} is no name, nor the index of one of the model's "
                    f"{self._model.nactuator} actuators"
                )
            return [int(entry)]
        kind, _, bare = entry.partition(":")
        for key in (*((each, entry) for each in _KINDS), (kind, bare)):
            if key in self._actuators:
                return self._actuators[key]
        names = {name for _, name in self._actuators}
        hint = suggest(entry, names) if names else "The model names none: give actuators' indices."
        raise ConfigError(
            f"'{entry}' is no actuator, nor a joint, tendon, site or body that one drives. {hint}"
        )

    def _controls(self, actuator: int) -> range:
        first = self._model.actuator_ctrladr[actuator]
        return range(first, first + self._model.actuator_ctrlnum[actuator])

    def _claim(self, entry: str | int) -> None:
        for actuator in self._find(entry):
            controls = self._controls(actuator)
            own = self._model.actuator(actuator).name or _target(self._model, actuator)[1]
            for offset, control in enumerate(controls):
                if control in self.indices:
                    raise ConfigError(
                        f"the actuator of '{entry}' is given to more than one agent, or twice"
                    )
                name = own or f"ctrl[{control}]"
                if len(controls) > 1:
                    part = mujoco.mj_actuatorInputName(self._model, actuator, offset)
                    name += f".{part or offset}"
                self.indices.append(control)
                self.names.append(f"{name}[{control}]" if name in self.names else name)

    def _bounded_by(self, entry: str | int) -> list[int]:
        """As in `agents`, or else one input of an actuator that has several, as in "hip.vel"."""
        if entry in self.names and all(entry != name for _, name in self._actuators):
            return [self.indices[self.names.index(str(entry))]]
        return [control for actuator in self._find(entry) for control in self._controls(actuator)]

    def _given(self, bounds: Any) -> list[tuple[str | int, list[int], np.ndarray]]:
        """Each pair of the user's, with its name and its controls."""
        if bounds is None:
            return []
        if isinstance(bounds, Mapping):
            return [
                (entry, self._bounded_by(entry), ranges(f"control_bounds of {entry!r}", pair, 1)[0])
                for entry, pair in bounds.items()
            ]
        pairs = ranges("control_bounds", bounds, len(self.indices))
        return list(zip(self.names, ([index] for index in self.indices), pairs, strict=True))

    def _set_ranges(self, bounds: Any) -> None:
        model = self._model
        limited = model.actuator_ctrllimited.astype(bool)
        spans, known = model.actuator_ctrlrange.copy(), limited.copy()
        for entry, controls, (low, high) in self._given(bounds):
            for control in controls:
                least, most = model.actuator_ctrlrange[control]
                if limited[control] and (low < least or high > most):
                    raise ConfigError(
                        f"control_bounds of '{entry}' exceed its ctrlrange, {least:g} to {most:g}, "
                        "to which MuJoCo would clamp them"
                    )
            spans[controls], known[controls] = (low, high), True
        self.low, self.high = spans[self.indices].T
        self._centre, self._half_range = (self.high + self.low) / 2, (self.high - self.low) / 2
        if unbounded := [
            it for it, at in zip(self.names, self.indices, strict=True) if not known[at]
        ]:
            raise ConfigError(
                f"no ctrlrange is set for {', '.join(unbounded)}, and a control needs bounds. Set "
                f"ctrlrange in the model, or control_bounds = {{'{unbounded[0]}': (low, high)}}."
            )

    def flat(self, action: np.ndarray) -> np.ndarray:
        """Padded actions [n, agents, action_dim] as [n, controls]."""
        return action[:, self._used]

    def values(self, action: np.ndarray) -> np.ndarray:
        """The same, in the controls' own units."""
        return self._centre + self._half_range * self.flat(action)
