"""Training on CUDA. Without a GPU these are skipped, and test_devices.py imitates one."""

import os
import subprocess
from pathlib import Path

import pytest
import torch
from support import COMMAND, tiny_fit
from test_devices import RUNS, SWITCHED

import epi_lightning as epi

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ON_GPU = "trainer.accelerator=gpu"


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("devices", [1, 2])
def test_training_and_resuming_on_gpus(name, devices):
    if torch.cuda.device_count() < devices:
        pytest.skip("needs two GPUs")
    Path("heater.py").write_text(SWITCHED)
    stopped = tiny_fit(*RUNS[name], ON_GPU, f"trainer.devices={devices}", "trainer.max_steps=2")
    summary = epi.fit(ckpt_path=stopped["checkpoint"])
    assert summary["status"] == "finished"
    assert epi.evaluate(summary["checkpoint"], episodes=2) == summary["metrics"]


@pytest.mark.parametrize("config", ["plants/van_der_pol", "paper/mpe_target", "mujoco_ant"])
def test_deterministic_runs_on_a_gpu_repeat(config):
    script = (
        "import sys; sys.path[0] = sys.argv[1]; from support import tiny_fit;"
        f"print(tiny_fit({config!r}, {ON_GPU!r}, 'trainer.deterministic=true')['metrics'])"
    )
    command = [COMMAND[0], "-c", script, Path(__file__).parents[1]]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert "cost" in first and first == second


def test_a_policy_trained_on_a_gpu_resumes_and_exports_without_one():
    stopped = tiny_fit("plants/van_der_pol", ON_GPU, "trainer.max_steps=2", "run_dir=run")
    for words in (
        ["fit", "--ckpt_path", stopped["checkpoint"], "trainer.accelerator=cpu"],
        ["export", "run", "--output", "policy.c", "--allow_unsafe"],
    ):
        subprocess.run(
            [*COMMAND, *words], env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, check=True
        )
    assert Path("policy.c").stat().st_size


def test_the_scout_finds_the_swing_up_from_a_gpu():
    summary = epi.fit("plants/cart_pole", [ON_GPU, "risk=0.5", "trainer.enable_progress_bar=false"])
    weights = torch.load(summary["checkpoint"], weights_only=True)["state_dict"]
    assert weights["scouted"]
