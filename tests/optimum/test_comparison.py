"""`evaluate --optimum`: its figures, its words, its file and its place in the report."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import tiny_fit

import epi_lightning as epi
from epi_lightning.cli._main import main
from epi_lightning.optimum._comparison import cost_figures

CART = """
from epi_lightning import ODESystem

class Cart(ODESystem):
    action_sizes = (1,)
    state_names = ("<i>place",)
    start_bounds = [(0, 1)]

    def __init__(self, wall: float = 9.0, offset: float = 1.0, cliff: float = 9.0):
        self.wall, self.offset, self.cliff = wall, offset, cliff

    def f(self, x, u):
        return u

    def l(self, x, u):
        return (u[:, 0] + 0.5) ** 2 + self.offset

    def c(self, x):
        return x[:, 0] - self.wall

    def terminated(self, x):
        return x[:, 0] > self.cliff
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cart")
    (folder / "cart.py").write_text(CART)
    (folder / "cart.yaml").write_text("version: 2\ntask: {name: 'cart.py:Cart'}\n")
    return Path(tiny_fit(folder / "cart.yaml", f"run_dir={folder / 'run'}")["run_dir"])


def test_the_same_episodes_are_solved_and_stored(run):
    metrics = epi.evaluate(run, optimum=True, seed=3)
    result = metrics.pop("optimum")
    assert metrics == epi.evaluate(run, episodes=8, seed=3)
    # The least cost is the episode's length, which is also what `offset` adds to the policy's.
    without = epi.evaluate(run, ["task.arguments.offset=0"], episodes=8, seed=3)
    length = metrics["cost"] - without["cost"]
    assert result["ratio"] == pytest.approx(metrics["cost"] / length, rel=1e-5)
    stored = json.loads((run / "optimum" / "last.json").read_text())
    assert stored["version"] == 1 and stored["optimal_costs"] == result["optimal_costs"]


def test_the_command_and_the_report_name_lost_starts_and_the_ideal_plant(run, capsys):
    changes = "task.arguments.wall=0.5", "task.arguments.offset=-1", "task.delay=0.01"
    main(["evaluate", str(run), "--optimum", "--episodes", "4", *changes])
    said = capsys.readouterr().out
    result = json.loads(Path(said.split("Saved in ")[1].strip()).read_text())
    beyond = [index for index, (x,) in enumerate(result["starts"]) if x > 0.5]
    assert 0 < len(beyond) < 4 and result["no_safe_control"] == beyond
    assert result["ratio"] is None and result["excess"] > 0
    page = epi.report(run, "report").read_text()
    for words in ("No safe control was", "place = ", "without the delay", "more than the optimum"):
        assert words in said and words in page
    assert "<i>place" in said and "<i>place" not in page


def test_an_episode_that_the_policy_fails_is_left_out(run):
    result = epi.evaluate(run, ["task.arguments.cliff=0.5"], episodes=4, optimum=True)["optimum"]
    assert result["policy_ends_early"] and result["compared"]
    assert not set(result["policy_ends_early"]) & set(result["compared"])
    assert result["ratio"] > 1


@pytest.mark.parametrize(
    ("policy", "optimal", "ratio"),
    [([3, 3], [1, 3], 1.5), ([0], [0], None), ([1], [1e-9], None), ([5, 1], [4, -1], None)],
)
def test_a_ratio_is_given_only_where_it_has_a_meaning(policy, optimal, ratio):
    figures = cost_figures(np.array(policy), np.array(optimal))
    assert figures["ratio"] == ratio
    assert figures["excess"] == pytest.approx(np.mean(policy) - np.mean(optimal))
