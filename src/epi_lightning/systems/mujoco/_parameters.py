"""How the parameters that an episode draws enter its MuJoCo model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import mujoco
import numpy as np
from mujoco.batch import MODEL_FIELDS, Batch

from epi_lightning._errors import ConfigError, suggest

_KINDS = ("body", "geom", "joint", "site", "tendon", "actuator", "equality", "pair")
_NEVER_NEGATIVE = ("mass", "inertia", "size", "friction", "frictionloss", "armature", "damping")
_KEY = re.compile(r"(?P<kind>\w+)\.((?P<name>.+)\.)?(?P<field>\w+)(\[(?P<index>\d+)\])?")


@dataclass
class _Field:
    kind: str
    name: str | None  # None for an option
    field: str
    nominal: np.ndarray
    # Entries of the flat field, and the columns of the parameters that they are taken from.
    sources: list[tuple[slice, slice]]

    def values(self, drawn: np.ndarray) -> np.ndarray:
        values = np.tile(self.nominal.ravel(), (len(drawn), 1))
        for entries, columns in self.sources:
            values[:, entries] = drawn[:, columns]
        if self.field.endswith("quat"):
            values /= np.linalg.norm(values, axis=-1, keepdims=True)
        return values.reshape(len(drawn), *self.nominal.shape)


class ModelParameters:
    """`sizes` has every parameter, in the order of their columns. A key with a dot is a field."""

    def __init__(self, model: mujoco.MjModel, sizes: Mapping[str, int]) -> None:
        self._model = model
        self.columns: dict[str, slice] = {}
        self._fields: dict[tuple[str, str | None, str], _Field] = {}
        self.size = 0
        for key, size in sizes.items():
            self.columns[key] = slice(self.size, self.size + size)
            self.size += size
            if "." in key:
                self._add_field(key)

    @property
    def change_the_model(self) -> bool:
        return bool(self._fields)

    @property
    def move_bodies(self) -> bool:
        return any(kind == "body" and field in ("pos", "quat") for kind, _, field in self._fields)

    def _nominal(self, key: str, kind: str, name: str | None, field: str) -> np.ndarray:
        batch = Batch(self._model, 1, 1)
        if name is None:
            options = [each[4:] for each in MODEL_FIELDS if each.startswith("opt.")]
            options.remove("timestep")
            if field not in options:
                raise ConfigError(f"parameter '{key}' is no such option. {suggest(field, options)}")
            return batch.expand(f"opt.{field}")[0].copy()
        try:
            view = getattr(batch, kind)(name)
            setattr(view, field, nominal := np.array(getattr(view, field)[0]))
        except (KeyError, AttributeError, ValueError) as error:
            raise ConfigError(f"parameter '{key}': {error.args[0]}") from None
        if not hasattr(getattr(self._model, kind)(name), field):
            raise ConfigError(f"parameter '{key}' is state and not the model's: draw it in start")
        if kind == "body" and field in ("pos", "quat"):
            joints = self._model.jnt_type[self._model.jnt_bodyid == view.id]
            if mujoco.mjtJoint.mjJNT_FREE.value in joints:
                raise ConfigError(
                    f"parameter '{key}': a free body's pose is qpos: draw it in start"
                )
        return nominal

    def _add_field(self, key: str) -> None:
        parts = _KEY.fullmatch(key)
        if not parts or parts["kind"] not in (_KINDS if parts["name"] else ("opt",)):
            raise ConfigError(
                f"parameter '{key}' must be written KIND.NAME.FIELD or opt.FIELD, such as "
                f"body.load.mass, where KIND is one of {', '.join(_KINDS)}"
            )
        place = parts["kind"], parts["name"], parts["field"]
        if place not in self._fields:
            self._fields[place] = _Field(*place, self._nominal(key, *place), [])
        field, columns = self._fields[place], self.columns[key]
        size = field.nominal.size
        entries = slice(0, size)
        if parts["index"]:
            entries = slice(int(parts["index"]), int(parts["index"]) + 1)
        if entries.stop > size or entries.stop - entries.start != columns.stop - columns.start:
            whole = key.partition("[")[0]
            raise ConfigError(
                f"parameter '{key}' was given {columns.stop - columns.start} numbers, and {whole} "
                f"has {size}. Give them all, or one alone as {whole}[0]."
            )
        field.sources.append((entries, columns))

    def vary(self, batch: Batch, drawn: np.ndarray) -> None:
        for (kind, name, field), varied in self._fields.items():
            values = varied.values(drawn)
            if name is None:
                batch.expand(f"opt.{field}")[:] = values
                continue
            if field in _NEVER_NEGATIVE and not (values >= 0).all():
                raise ConfigError(f"parameter {kind}.{name}.{field} was drawn below 0")
            view = getattr(batch, kind)(name)
            setattr(view, field, values)
            weighed = (kind, field) == ("body", "mass") and varied.nominal.item() > 0
            if weighed and (kind, name, "inertia") not in self._fields:
                # The same shape at another density.
                view.inertia = self._model.body(name).inertia * values / varied.nominal

    def mocap_poses(self, drawn: np.ndarray) -> list[tuple[str, int, np.ndarray]]:
        """A mocap body's pose is state: its component, the body's place in it, and its values."""
        poses = []
        for (kind, name, field), varied in self._fields.items():
            if kind == "body" and field in ("pos", "quat"):
                index = self._model.body(name).mocapid.item()
                if index >= 0:
                    poses.append((f"MOCAP_{field.upper()}", index, varied.values(drawn)))
        return poses
