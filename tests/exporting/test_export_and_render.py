import os
import subprocess
import sys
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
import torch
from PIL import Image, ImageSequence
from support import tiny_fit

import epi_lightning
from epi_lightning.cli._main import main

ELSEWHERE = """
import sys, numpy, onnxruntime, torch
for name in sys.argv[1:]:
    given = numpy.load(name.split("-")[0] + ".npz")
    for size in (1, 33):
        seen, dt, wanted = given["observation"][:size], given["dt"][:size], given["action"][:size]
        if "agent" in name:
            seen, wanted = seen[:, 1], wanted[:, 1]
        if name.endswith(".pt2"):
            found = torch.export.load(name).module()(torch.tensor(seen), torch.tensor(dt)).numpy()
        else:
            (found,) = onnxruntime.InferenceSession(name).run(None, {"observation": seen, "dt": dt})
        assert found.shape == wanted.shape and abs(found - wanted).max() < 1e-5, name
assert not any(module.startswith("epi_lightning") for module in sys.modules)
"""


@pytest.mark.slow
def test_exports_give_the_same_actions_without_this_package(trained):
    runs = {name: trained("mpe_corridor", name) for name in ("epi", "sac_lag")}
    # A graph holds a copy of the critic for each step of the search for z.
    runs["eppo"] = tiny_fit("mpe_corridor", "algorithm.name=eppo", "algorithm.root_iterations=3")
    observation, dt, names = 0.3 * torch.randn(33, 3, 18), 0.3 * torch.rand(33), []
    for algorithm, run in runs.items():
        action = epi_lightning.load_policy(run["checkpoint"])(observation, dt)
        assert action.std() > 1e-3
        np.savez(f"{algorithm}.npz", observation=observation, dt=dt, action=action)
        for name in ("team.pt2", "agent.pt2", "team.onnx", "agent.onnx"):
            names.append(f"{algorithm}-{name}")
            options = ["--allow_unsafe", *["--agent", "1"] * ("agent" in name)]
            assert main(["export", run["checkpoint"], "-o", names[-1], *options]) == 0
    subprocess.run([sys.executable, "-c", ELSEWHERE, *names], check=True)


def render_or_skip(*arguments, **options):
    """A machine may have no OpenGL library. CI installs one, so there the test must run."""
    try:
        return epi_lightning.render(*arguments, **options)
    except epi_lightning.EpiError as error:
        if "libosmesa6" in str(error) and not os.environ.get("CI"):
            pytest.skip(str(error))
        raise


def red_pixels(image):
    red, green, blue = np.asarray(image.convert("RGB"), dtype=int).transpose(2, 0, 1)
    return int(((red > 150) & (green < 70) & (blue < 70)).sum())


@pytest.mark.parametrize(
    ("config", "safe", "unsafe"),
    [
        ("mpe_corridor", "task.radius=0.001", "task.radius=0.3"),
        ("oscillator", "task.gap=9", "task.gap=-9"),
        ("mujoco_ant", "task.unsafe_width=1", "task.unsafe_width=6"),
        ("mujoco_half_cheetah", "task.safe_distance=1", "task.safe_distance=30"),
        ("examples/pendulums", "task.arguments={bob_radius: -9}", "task.arguments={bob_radius: 9}"),
    ],
)
@pytest.mark.parametrize("suffix", [pytest.param("gif", marks=pytest.mark.slow), "png"])
def test_renderings_run_in_real_time_and_mark_violations(trained, config, safe, unsafe, suffix):
    checkpoint, clock = trained(config)["checkpoint"], "task.clock.intervals=[0.03, 0.07, 0.1]"
    calm, alarming = (
        Image.open(render_or_skip(checkpoint, f"{index}.{suffix}", [clock, change], episodes=2))
        for index, change in enumerate((safe, unsafe))
    )
    assert red_pixels(alarming) > 20 > red_pixels(calm)
    if suffix == "gif":
        assert sum(frame.info["duration"] for frame in ImageSequence.Iterator(calm)) == 200


@pytest.mark.slow
def test_an_mp4_of_a_users_model(trained):
    render_or_skip(trained("examples/arm")["checkpoint"], "arm.mp4", ["task.clock.intervals=[0.4]"])
    assert imageio_ffmpeg.count_frames_and_secs("arm.mp4")[0] == 10


def test_what_is_missing_is_named(trained, monkeypatch):
    checkpoint = trained("mujoco_ant")["checkpoint"]
    monkeypatch.setenv("MUJOCO_GL", "disable")
    for module in (
        "onnxscript",
        "imageio_ffmpeg",
        "submitit",
        "epi_lightning.systems.interfaces._pettingzoo",
    ):
        monkeypatch.setitem(sys.modules, module, None)
    for attempt, message in [
        (lambda: epi_lightning.render(checkpoint, "a.gif"), "apt-get install libosmesa6"),
        (lambda: epi_lightning.render(checkpoint, "a.mp4"), "'video' extra"),
        (lambda: epi_lightning.render(checkpoint, "a.avi"), "must end in"),
        (lambda: epi_lightning.export(checkpoint, "a.onnx"), "'onnx' extra"),
        (lambda: epi_lightning.export(checkpoint, "a.pt2", agent=2), "no agent 2"),
        (lambda: epi_lightning.sweep(config="oscillator", slurm={}), "'slurm' extra"),
        (lambda: epi_lightning.parallel_env("oscillator"), "'pettingzoo' extra"),
    ]:
        with pytest.raises(epi_lightning.EpiError, match=message):
            attempt()
    assert not list(Path().iterdir())
