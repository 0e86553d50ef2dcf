"""The episodes that `fit` stores of a user's system, and the report's picture of them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import system_of, tiny_fit

import epi_lightning as epi
from epi_lightning.rendering._panels import panel_figure
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.training._traces import Traces, read_traces, write_traces

SOURCE = """import epi_lightning as epi
open("imported", "w").close()

class Room(epi.ODESystem):
    action_sizes, control_bounds, start_bounds = (1,), (0, 4), [(18, 22.2), 5]
    state_names, control_names = ("heat", "wall"), ("$<b>power$",)

    def f(self, x, u): return [u[:, 0], 0]
    def l(self, x, u): return u[:, 0]
    def c(self, x, u): return {"hot": 2 * (x[:, 0] - 25), "fuse": u[:, 0] - 9}
    def final_constraint(self, x): return {"warm": 10 - x[:, 0]}
"""


@pytest.fixture
def sampled():
    """Forty episodes that rise by 3, of which the few that start above 22 violate."""
    Path("room.py").write_text(SOURCE)
    system = system_of({"task": {"name": "room.py:Room", "clock": {"dt": 0.25, "duration": 1}}})
    rng = np.random.default_rng(0)
    record = record_episodes(system, lambda *_: torch.full((40, 1, 1), 0.5), 40, rng)
    return Traces.sample(system, record), int((record.physics[0, :, 0] > 22).sum())


def test_a_sample_has_violations_first_and_each_limit_in_its_own_unit(sampled):
    traces, violating = sampled
    heat, power, hot, fuse, warm = traces.traces
    assert 0 < violating == traces.tally.violating <= 4 and traces.tally.broken == ["hot"]
    assert (heat.values[-1] > 25).tolist() == [True] * violating + [False] * (8 - violating)
    assert heat.values - heat.values[0] == pytest.approx(3 * traces.time)
    assert heat.limits == pytest.approx((25,)) and power.limits == (0, 4) and hot.limits == (0,)
    assert (power.values == 3).all() and (fuse.values == -6).all()
    assert np.isnan(warm.values[:-1]).all() and warm.values[-1] == pytest.approx(
        10 - heat.values[-1]
    )
    titles = [axes.get_title("right") for axes in panel_figure(traces)[0].axes]
    assert titles[2:4] == ["constraint: hot, violated", "constraint: fuse"]


def test_stored_episodes_come_back_unless_they_are_stale_newer_or_damaged(sampled, monkeypatch):
    traces, folder = sampled[0], Path()
    assert read_traces(folder, 7) is None
    write_traces(folder, traces, 7)
    again = read_traces(folder, 7)
    assert (again.tally, again.notes) == (traces.tally, ["8 of 40 episodes"])
    for own, other in zip(again.traces, traces.traces, strict=True):
        assert (own.kind, own.name, own.limits) == (other.kind, other.name, other.limits)
        np.testing.assert_array_equal(own.values, other.values)
    assert read_traces(folder, 8) is None
    monkeypatch.setattr("epi_lightning.training._traces._VERSION", 0)
    with pytest.raises(epi.EpiError, match="newer"):
        read_traces(folder, 7)
    Path("trajectories.npz").write_bytes(Path("trajectories.npz").read_bytes()[:200])
    with pytest.raises(epi.EpiError, match="damaged"):
        read_traces(folder, 7)


@pytest.mark.slow
def test_a_report_draws_them_without_running_the_system():
    Path("room.py").write_text(SOURCE)
    tiny_fit({"task": {"name": "room.py:Room"}}, "iterations=1", "run_dir=run")
    Path("imported").unlink()
    Path("room.py").write_text(SOURCE + "\nEDITED = True\n")
    page = Path(epi.report(["run"], "report")).read_text()
    assert "Trajectories from the final evaluation" in page and "<b>power" not in page
    Path("run/trajectories.npz").unlink()
    assert "No trajectories of" in Path(epi.report(["run"], "report")).read_text()
    assert not Path("imported").exists()
