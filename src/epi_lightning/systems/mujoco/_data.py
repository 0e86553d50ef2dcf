"""What a user's l, c and sense read of a MuJoCo state.

MuJoCo computes it, and only what is asked for: each new question adds a sensor to a copy of the
model, and later batches answer them all in one pass.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import mujoco
import numpy as np
import torch
from mujoco.batch import Batch
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.mujoco._simulator import Batches, MujocoPhysics

_LARGEST_BATCH = 512
_FARTHEST = 1000.0  # extents of the model, at which a distance is cut off
_NET_FORCE = (1 << int(mujoco.mjtConDataField.mjCONDATA_FORCE), 3, 1)  # data, reduction, slots
_COUNT = (1 << int(mujoco.mjtConDataField.mjCONDATA_FOUND), 0, 1)
_FRAMES = {"site": "SITE", "body": "XBODY", "geom": "GEOM"}
_SHAPES = {"geom": "GEOM", "body": "BODY", "subtree": "XBODY"}

Thing = tuple[str, str]  # a suffix of mjOBJ_, and a name


def as_input(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32))


class _Gauge(NamedTuple):
    kind: str  # a suffix of mjSENS_
    first: Thing | None = None
    second: Thing | None = None
    settings: tuple[int, ...] = (0, 0, 0)


class Instruments:
    """A copy of the model, with the sensors that have been asked for so far."""

    def __init__(self, physics: MujocoPhysics) -> None:
        self.physics = physics
        self.stage = mujoco.mjtStage.mjSTAGE_POS.value
        self._gauges: dict[_Gauge, str] = {}
        self._found: dict[tuple[str, tuple[str, ...]], Thing] = {}

    @cached_property
    def batches(self) -> Batches:
        source = self.physics.batches
        robot = source.robot.copy()
        robot.option.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
        for index, body in enumerate(robot.bodies):
            body.name = body.name or f"unnamed body {index}"  # a sensor refers by name
        return Batches(robot, source.threads, source.vary)

    def find(self, name: str, kinds: Mapping[str, str]) -> Thing:
        key = name, tuple(kinds)
        if key not in self._found:
            self._found[key] = self._search(name, kinds)
        return self._found[key]

    def _search(self, name: str, kinds: Mapping[str, str]) -> Thing:
        model, names = self.physics.model, {}
        for kind in kinds:
            stored = "body" if kind == "subtree" else kind
            count = getattr(model, f"n{stored}")
            names[kind] = {getattr(model, stored)(index).name for index in range(count)} - {""}
        prefix, _, bare = str(name).partition(":")
        for kind, wanted in (*((kind, name) for kind in kinds), (prefix, bare)):
            if wanted in names.get(kind, ()):
                return kinds[kind], wanted
        known = set[str]().union(*names.values())
        *others, last = (kind for kind in kinds if kind != "subtree")
        what = f"{', '.join(others)} or {last}" if others else last
        hint = suggest(str(name), known) if known else "It names none."
        raise ConfigError(f"the model has no {what} '{name}'. {hint}")

    def solids(self, names: str | Sequence[str]) -> list[Thing]:
        """The geoms and bodies that names stand for."""
        model, solids = self.batches.model, []
        for name in [names] if isinstance(names, str) else names:
            kind, bare = self.find(name, _SHAPES)
            if kind == "GEOM":
                solids.append((kind, bare))
                continue
            bodies = [model.body(bare).id]
            for body in range(bodies[0] + 1, model.nbody if kind == "XBODY" else 0):
                if model.body_parentid[body] in bodies:
                    bodies.append(body)
            own = [("BODY", model.body(it).name) for it in bodies if model.body_geomnum[it]]
            if not own:
                raise ConfigError(f"body '{bare}' has no geom to measure a distance from")
            solids += own
        return solids

    def sensors(self, gauges: Sequence[_Gauge]) -> list[str]:
        """The sensors' names. Adds any that are new."""
        batches = self.batches
        if new := [gauge for gauge in dict.fromkeys(gauges) if gauge not in self._gauges]:
            robot, added = batches.robot.copy(), dict[_Gauge, str]()
            for gauge in new:
                sensor = robot.add_sensor(
                    name=f"added sensor {len(self._gauges) + len(added)}",
                    type=getattr(mujoco.mjtSensor, f"mjSENS_{gauge.kind}"),
                    intprm=gauge.settings,
                )
                for role, thing in (("obj", gauge.first), ("ref", gauge.second)):
                    if thing:
                        setattr(sensor, f"{role}type", getattr(mujoco.mjtObj, f"mjOBJ_{thing[0]}"))
                        setattr(sensor, f"{role}name", thing[1])
                if gauge.kind == "GEOMDIST":
                    sensor.cutoff = _FARTHEST * batches.model.stat.extent
                added[gauge] = sensor.name
            self.batches = Batches(robot, batches.threads, batches.vary)
            self._gauges |= added
        return [self._gauges[gauge] for gauge in gauges]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Every sensor up to `stage`, of rows [points, n, width], as [points * n, sensordata]."""
        readings = np.empty((*rows.shape[:2], self.batches.model.nsensordata))
        # A batch goes along its episodes' paths, so that it keeps their parameters.
        for first in range(0, rows.shape[1], _LARGEST_BATCH):
            part = slice(first, first + _LARGEST_BATCH)
            for point, chunk in enumerate(rows[:, part]):
                batch = self.batches.holding(chunk)
                values = batch.bind("sensordata")
                failed = self.batches.attempt(Batch.forward, batch, None, self.stage)
                if failed is None:
                    return self.read(rows)
                readings[point, part] = np.where(failed[:, None], np.nan, values)
        return readings.reshape(rows.shape[0] * rows.shape[1], -1)


@dataclass
class Data:
    """Implements `MJCFData`. `rows` gives the whole physics, [points, n, width], when needed."""

    instruments: Instruments
    moving: Tensor
    drawn: Tensor
    unpack: Callable[[Tensor], Mapping[str, Tensor]]
    rows: Callable[[], np.ndarray]
    # Shared with its copies: each instrument's readings, and the stage that they reach.
    readings: dict[Instruments, tuple[Tensor, int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        model = self.instruments.physics.model
        self.qpos, self.qvel, self.act = self.moving.split([model.nq, model.nv, model.na], -1)
        self.parameters = self.unpack(self.drawn)

    def __copy__(self) -> "Data":
        return replace(self, moving=self.moving.clone(), drawn=self.drawn.clone())

    def of_rows(self, some: np.ndarray) -> "Data":
        rows = self.rows()[:, some]
        return Data(
            self.instruments, self.moving[some], self.drawn[some], self.unpack, lambda: rows
        )

    def _columns(self, columns: slice) -> Tensor:
        return as_input(self.rows()[..., columns]).flatten(0, 1)

    @property
    def time(self) -> Tensor:
        return self._columns(slice(1))[:, 0]

    @property
    def ctrl(self) -> Tensor:
        return self._columns(self.instruments.physics.columns("CTRL"))

    def _read(self, sensors: Sequence[str | int]) -> Tensor:
        instruments, columns = self.instruments, list[int]()
        model = instruments.batches.model
        for sensor in map(model.sensor, sensors):
            instruments.stage = max(instruments.stage, sensor.needstage.item())
            columns += range(sensor.adr.item(), sensor.adr.item() + sensor.dim.item())
        readings, stage = self.readings.get(instruments, (torch.empty(0, 0), -1))
        if stage < instruments.stage or readings.shape[1] < model.nsensordata:
            readings = as_input(instruments.read(self.rows()))
            self.readings[instruments] = readings, instruments.stage
        return readings[:, columns]

    def _measure(self, *gauges: _Gauge) -> Tensor:
        return self._read(self.instruments.sensors(gauges))

    def _frame(self, name: str, *kinds: str) -> Tensor:
        thing = self.instruments.find(name, _FRAMES)
        return self._measure(*(_Gauge(f"FRAME{kind}", thing) for kind in kinds))

    @property
    def sensordata(self) -> Tensor:
        return self._read(range(self.instruments.physics.model.nsensor))

    def sensor(self, name: str) -> Tensor:
        return self._read([self.instruments.find(name, {"sensor": "SENSOR"})[1]])

    def position(self, name: str) -> Tensor:
        return self._frame(name, "POS")

    def velocity(self, name: str) -> Tensor:
        return self._frame(name, "LINVEL")

    def orientation(self, name: str) -> Tensor:
        return self._frame(name, "QUAT")

    def rotation(self, name: str) -> Tensor:
        return self._frame(name, "XAXIS", "YAXIS", "ZAXIS").unflatten(-1, (3, 3)).mT

    def distance(self, first: str | Sequence[str], second: str | Sequence[str]) -> Tensor:
        ones, others = map(self.instruments.solids, (first, second))
        pairs = [_Gauge("GEOMDIST", one, other) for one in ones for other in others if one != other]
        if not pairs:
            raise ConfigError(f"a distance needs two different things, not {first} and {second}")
        return self._measure(*pairs).amin(-1)

    def contact_force(self, on: str, by: str | None = None) -> Tensor:
        find = self.instruments.find
        other = None if by is None else find(by, _SHAPES)
        # MuJoCo gives the force that the first exerts.
        return -self._measure(_Gauge("CONTACT", find(on, _SHAPES), other, _NET_FORCE))

    def touching(self) -> Tensor:
        """Whether there is any contact, [n]."""
        return self._measure(_Gauge("CONTACT", settings=_COUNT))[:, 0] > 0
