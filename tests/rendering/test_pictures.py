import numpy as np
import pytest
import torch

from epi_lightning import ODESystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.rendering._frames import FRAME_RATE, resample
from epi_lightning.rendering.pictures._kinds import picture_of
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.systems.ode._task import ODE


class Tank(ODESystem):
    action_sizes, control_bounds, start_bounds = (1,), (0, 40), (1e5, 0)
    state_names, control_names = ("pressure", r"$\level$"), ("pump",)

    def __init__(self, span):
        self.span = span

    def f(self, x, u):
        return u * torch.tensor([1e3, 1e-4]) / self.span

    def l(self, x, u):
        return u[:, 0]

    def c(self, x):
        return {"burst": x[:, 0] - 1e6, "spill": x[:, 1] - 2e-3}


def filled(span):
    clock = ClockConfig(kind="fixed", dt=span / 5, duration=span)
    system = ODE(UserTaskConfig(clock=clock), Tank(span))
    return system, evaluation_episodes(system, lambda seen, dt: torch.full((1, 1, 1), 0.5), 1, 0)


def test_pictures_name_each_quantity_and_the_violated_constraint():
    system, record = filled(8 * 3600)
    figure = picture_of(system, record).figure()
    titles = [axes.get_title("right") for axes in figure.axes]
    assert titles[0] == "state: pressure" and titles[2] == "control: pump"
    assert titles[3:] == ["constraint: spill, violated", "constraint: burst"]
    assert set(figure.axes[2].lines[0].get_ydata()) == {30}
    assert figure.axes[-1].get_xlabel() == "time (h)"
    assert "spill" in figure.get_suptitle() and "burst" not in figure.get_suptitle()


@pytest.mark.parametrize(("span", "played"), [(5e-6, 6), (2, 2), (4e5, 6)])
def test_an_episode_of_any_length_plays_in_seconds(span, played):
    system, record = filled(span)
    timeline = resample(system, record)
    assert len(timeline.time) == played * FRAME_RATE and 0.97 < timeline.time[-1] / span < 1
    assert timeline.unsafe[[0, -1]].tolist() == [[False, False], [False, True]]
    if span < 1:
        frames = picture_of(system, record).frames(timeline)
        assert not np.array_equal(next(frames), next(frames))
