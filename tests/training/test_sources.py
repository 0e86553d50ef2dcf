"""A run and the user's files: what is run, what is noticed, and what is found again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TESTS, manual_code, tiny_fit

import epi_lightning as epi
from epi_lightning.config.plugins._sources import record_sources

TRIPWIRE = "import pathlib\npathlib.Path('ran').touch()\n"
PLANT = """
import torch
import limits
from epi_lightning import ODESystem
class Plant(ODESystem):
    action_sizes = (1, 2)
    def start(self, n, generator): return torch.rand(n, 3, generator=generator)
    def f(self, x, u): return u
    def l(self, x, u): return x.square().sum(-1)
    def c(self, x): return x[:, 0] - limits.TOP
"""
OWN_POLICY = """
from epi_lightning import EPI
from epi_lightning.networks._policy import Policy
class Halved(Policy):
    def forward(self, observation, dt): return super().forward(observation, dt) / 2
class Mine(EPI):
    def make_policy(self): return Halved(self.task, self.config.actor_hidden)
"""


def actions(checkpoint, **options):
    policy = epi.load_policy(checkpoint, **options)
    generator = torch.Generator().manual_seed(0)
    return policy(torch.randn(5, *policy.normaliser.mean.shape, generator=generator), torch.ones(5))


@pytest.mark.slow
def test_no_code_that_a_checkpoint_names_is_run_and_its_new_place_is_accepted():
    source = (
        manual_code("lightning.md")[2]
        + "from lightning import Callback\nclass Hook(Callback): pass\n"
    )
    Path("mine.py").write_text(source)
    named = "algorithm.name=mine.py:Reinforce", "trainer.callbacks=[mine.py:Hook]"
    run = tiny_fit(
        "mpe_target", *named, "algorithm.noise=0.2", "trainer.max_steps=2", "run_dir=run"
    )
    Path("moved.py").write_text(source)
    before = actions("run")
    Path("mine.py").write_text(TRIPWIRE + source)
    for _ in ("edited", "gone"):
        assert torch.equal(actions("run"), before)
        assert epi.export("run", "team.pt2", allow_unsafe=True).exists()
        assert epi.evaluate("run", episodes=2) == run["metrics"]
        Path("mine.py").unlink(missing_ok=True)
    moved = [word.replace("mine", "moved") for word in named]
    assert epi.evaluate("run", moved[:1], episodes=2) == run["metrics"]
    assert tiny_fit("mpe_target", moved[0], "init_from=run")["status"] == "finished"
    with pytest.raises(epi.EpiError, match=r"no file .*mine\.py.*algorithm\.name"):
        epi.fit(ckpt_path="run")
    assert epi.fit(overrides=moved, ckpt_path="run")["iteration"] == 3
    assert "noise: 0.2" in Path("run/config.yaml").read_text()
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_report_and_a_warm_start_run_no_algorithm_or_callback(trained):
    shutil.copytree(trained("mpe_corridor")["run_dir"], "run")
    Path("trap.py").write_text(TRIPWIRE)
    contents = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    contents["config"]["algorithm"]["name"] = f"{Path('trap.py').resolve()}:Mine"
    contents["config"]["trainer"]["callbacks"] = [{"class_path": "trap.Hook"}]
    torch.save(contents, "run/checkpoints/last.ckpt")
    assert epi.report("run", "report").exists()
    assert tiny_fit("mpe_corridor", "init_from=run", "iterations=1")["status"] == "finished"
    assert "constraint_value" in epi.rollout("run")
    assert epi.EPI.load_from_checkpoint("run") and not Path("ran").exists()


@pytest.mark.parametrize("name", ["epi", "epi_printed", "sac_lag", "eppo", "macpo", "cbf"])
def test_a_format_1_subclass_gives_its_policy_without_its_file(name):
    path = TESTS / "fixtures" / "format-1" / name / "checkpoints" / "last.ckpt"
    contents = torch.load(path, weights_only=True)
    contents["config"]["algorithm"] |= {"name": "/gone/mine.py:Mine", "own_setting": 3}
    contents["state_dict"]["own_weight"] = torch.ones(2)
    torch.save(contents, "mine.ckpt")
    assert torch.equal(actions("mine.ckpt"), actions(path))


def test_a_policy_of_the_users_own_class_needs_their_word():
    Path("mine.py").write_text(OWN_POLICY)
    run = tiny_fit("oscillator", "algorithm.name=mine.py:Mine", "iterations=1")
    contents = torch.load(run["checkpoint"], weights_only=True)
    torch.save(contents | {"version": 1}, "old.ckpt")
    for path in (run["checkpoint"], "old.ckpt"):
        with pytest.raises(epi.EpiError, match="If you trust it"):
            epi.load_policy(path)
        assert type(epi.load_policy(path, algorithm="mine.py:Mine")).__name__ == "Halved"
        assert epi.evaluate(path, episodes=2) == run["metrics"]


@pytest.mark.slow
def test_an_edit_is_noticed_and_a_moved_project_is_found(caplog):
    Path("a").mkdir()
    Path("a/plant.py").write_text(PLANT)
    Path("a/limits.py").write_text("TOP = 9\n")
    run = tiny_fit({"task": "a/plant.py:Plant"}, "run_dir=a/runs/one", "trainer.max_steps=2")
    Path("a").rename("b")
    Path("b/plant.py").write_bytes(PLANT.replace("\n", "\r\n").encode())
    assert epi.evaluate("b/runs/one", episodes=2) == run["metrics"]
    assert "has changed" not in caplog.text
    Path("b/limits.py").write_text("TOP = -9\n")
    assert epi.evaluate("b/runs/one", episodes=2)["violation_rate"] == 1
    assert "limits.py has changed" in caplog.text and "plant.py has" not in caplog.text
    caplog.clear()
    Path("b/plant.py").write_text(PLANT + "    def l(self, x, u): return x[:, 0]\n")
    assert epi.fit(ckpt_path="b/runs/one")["run_dir"] == str(Path("b/runs/one").resolve())
    assert "plant.py has changed" in caplog.text
    Path("b/plant.py").rename("b/other.py")
    with pytest.raises(epi.EpiError, match=r"task\.name"):
        epi.evaluate("b/runs/one")
    assert epi.evaluate("b/runs/one", ["task.name=b/other.py:Plant"], episodes=2)


def test_a_scripts_class_gets_a_message_that_helps():
    with pytest.raises(epi.EpiError, match=r"script or a notebook.*task\.name.*file\.py:Absent"):
        epi.build({"task": "__main__:Absent"})


def test_a_policy_takes_doubles_and_gives_physical_units_if_asked():
    Path("plant.py").write_text(PLANT)
    Path("limits.py").write_text("TOP = 9\n")
    contents = torch.load(tiny_fit({"task": "plant.py:Plant"})["checkpoint"], weights_only=True)
    contents["task"] |= {"control_low": (250.0, -1.0, 0.0), "control_high": (350.0, 3.0, 1e-3)}
    torch.save(contents, "a.ckpt")
    policy, seen, dt = (
        epi.load_policy("a.ckpt"),
        np.random.default_rng(0).random((4, 2, 3)),
        [0.05] * 4,
    )
    plain = policy(torch.tensor(seen).float(), torch.tensor(dt))
    assert torch.equal(policy(torch.tensor(seen), dt=torch.tensor(dt).double()), plain)
    wanted = torch.tensor([[300, 0], [1, 5e-4]]) + torch.tensor([[50, 0], [2, 5e-4]]) * plain
    torch.testing.assert_close(epi.load_policy("a.ckpt", physical=True)(seen, dt), wanted)


def test_data_in_a_folder_that_the_file_names_is_part_of_its_source(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "gain.txt").write_text("1")
    (tmp_path / "plant.py").write_text("gain = here / 'data' / 'gain.txt'")
    (source,) = record_sources({"task.name": f"{tmp_path}/plant.py:Plant"}).values()
    assert "data/gain.txt" in source["digests"]
