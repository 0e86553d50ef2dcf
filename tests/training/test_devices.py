"""What would go wrong on a machine with a GPU, as far as that can be imitated without one."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import ALL_ALGORITHMS

pytestmark = pytest.mark.slow
SWITCHED = """import epi_lightning as epi
class Heater(epi.ODESystem):
    action_sizes, control_levels, start_bounds = (1,), {0: (0, 1)}, [(0, 1)]
    signals = {"aim": epi.Steps(0, 1, (0.2, 0.5))}
    def f(self, x, u): return u - x
    def l(self, x, u, p, u_prev): return (x[:, 0] - p.aim) ** 2 + (u - u_prev)[:, 0] ** 2
    def c(self, x): return x[:, 0] - 0.9
"""
# Every operation is inspected in Python, so each loop takes only a few turns.
BRIEF = {
    "macpo": ["algorithm.solver_iterations=2"],
    "eppo": ["algorithm.root_iterations=2"],
    "cbf": ["algorithm.barrier_steps=2"],
}
MODELS = ["algorithm.dynamics_steps=2", "algorithm.cost_steps=2"]
RUNS = {
    **{it: ["mpe_corridor", f"algorithm.name={it}", *BRIEF.get(it, [])] for it in ALL_ALGORITHMS},
    "installed": ["plants/reactor_installed"],
    "final cost": ["plants/docking"],
    "levels and signals": [{"task": {"name": "heater.py:Heater"}}],
    "like agents": ["swarm", "task.agents=4", "task.seconds_per_metre=0.2", *MODELS],
    "contacts": ["mujoco_half_cheetah", *MODELS],
    "rewards": ["stock/pendulum", "task.clock.duration=0.6", *MODELS],
}
FORKED = """
import lightning, epi_lightning as epi
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
_setup_privateuseone_for_python_backend()  # autograd now has threads for a device
built = epi.build("plants/van_der_pol", ["iterations=1"])
lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp_fork", logger=False).fit(*built)
"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, script = (
        tmp_path_factory.mktemp("devices"),
        Path(__file__).with_name("second_device.py"),
    )
    (folder / "heater.py").write_text(SWITCHED)
    runs = json.dumps(RUNS | {"mistakes": []})
    subprocess.run([sys.executable, script, runs], cwd=folder, check=True, timeout=600)
    return json.loads((folder / "reports.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_train_and_resume_without_mixing_devices(name, reports):
    assert not reports[name]["faults"], "\n".join(reports[name]["faults"])
    assert reports[name]["operations"] > 1000 and reports[name]["reductions"] > 2


def test_the_imitation_finds_each_kind_of_mistake(reports):
    found = [it.split()[0] for it in reports["mistakes"]["faults"]]
    assert found == ["add", "all_reduce", "cumsum", "median"]


def test_a_forked_rank_names_the_fork_and_the_remedy(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    ran = subprocess.run(
        [sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=300
    )
    last = ran.stderr.strip().splitlines()[-1]
    assert "in a forked process" in last and "ddp_spawn" in last
