"""A user's own system: panels over time, and its own film where it has one."""

from collections.abc import Iterable

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from epi_lightning.rendering._frames import Timeline, mujoco_frames, pixels
from epi_lightning.rendering._panels import panel_figure
from epi_lightning.rendering._style import UNSAFE, plain, time_unit
from epi_lightning.rendering.pictures._picture import Picture, S
from epi_lightning.systems.core._description import constraint_names
from epi_lightning.systems.external._task import Existing
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.training._traces import Traces


class Panels(Picture[S]):
    def figure(self) -> Figure:
        return panel_figure(Traces.of(self.system, self.record))[0]

    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        """The panels are drawn once, and only their curves for each frame."""
        system, record = self.system, self.record
        figure, lines = panel_figure(Traces.of(system, record), dpi=100)
        canvas, title = FigureCanvasAgg(figure), figure.suptitle("0")
        seconds, unit = time_unit(record.times.max())
        whole = [np.array(line.get_data()) for line in lines]
        for artist in (*lines, title):
            artist.set_animated(True)
        canvas.draw()
        background, names = canvas.copy_from_bbox(figure.bbox), np.array(constraint_names(system))
        for time, unsafe in zip(timeline.time / seconds, timeline.unsafe, strict=True):
            canvas.restore_region(background)
            for line, points in zip(lines, whole, strict=True):
                line.set_data(*points[:, points[0] <= time])
                figure.draw_artist(line)
            broken = ", violates " + ", ".join(map(plain, names[unsafe][:3]))
            title.set(text=f"{time:.2f} {unit}" + broken * bool(unsafe.any()))
            title.set_color(UNSAFE if unsafe.any() else "black")
            figure.draw_artist(title)
            yield pixels(canvas)


class MujocoPicture(Panels[MJCF]):
    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        return mujoco_frames(self.system, timeline)


class ExternalPicture(Panels[Existing]):
    def frames(self, timeline: Timeline) -> Iterable[np.ndarray]:
        return self.system.pictures(self.record, timeline.time) or super().frames(timeline)
