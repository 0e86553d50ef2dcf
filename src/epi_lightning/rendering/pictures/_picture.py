"""What every kind of picture offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epi_lightning.rendering._frames import Timeline
from epi_lightning.rendering._style import headline
from epi_lightning.systems.core._system import Record, System
from epi_lightning.training._traces import Tally

S = TypeVar("S", bound=System)


class Picture(ABC, Generic[S]):
    def __init__(self, system: S, record: Record) -> None:
        self.system, self.record = system, record

    @abstractmethod
    def figure(self) -> Figure:
        """The episodes as a still, with violations marked."""

    @abstractmethod
    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        """The first episode, as an RGB image for each time."""


class Scene(Picture[S]):
    """A picture that fits one pair of axes, so that a report can set several side by side."""

    @abstractmethod
    def draw_paths(self, axes: Axes) -> None: ...

    def draw(self, axes: Axes) -> None:
        axes.set_title(headline(Tally.of(self.system, self.record)))
        self.draw_paths(axes)

    def figure(self) -> Figure:
        figure = Figure(figsize=(6, 5.5), dpi=130, layout="constrained")
        self.draw(figure.subplots())
        return figure
