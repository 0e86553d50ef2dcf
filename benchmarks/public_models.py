"""Loads, steps and renders dm_control's suite and gymnasium-robotics' Franka as `MJCFSystem`s.

    pip install --no-deps dm-control gymnasium-robotics    # only their model files are read
    python benchmarks/public_models.py [FOLDER_FOR_PICTURES]

Each model is stepped with random actions beside plain MuJoCo, which it must match.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import mujoco
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from epi_lightning import EpiError, MJCFSystem
from epi_lightning.config.schema._tasks import ClockConfig, UserTaskConfig
from epi_lightning.rendering._frames import mujoco_frames, resample
from epi_lightning.systems.core._episodes import record_episodes
from epi_lightning.systems.mujoco._public import MJCFData
from epi_lightning.systems.mujoco._simulator import quiet_mujoco
from epi_lightning.systems.mujoco._task import MJCF

DECISIONS, PHYSICS_STEPS = 3, 4


class AnyRobot(MJCFSystem):
    def __init__(self, path: Path, actuators: int) -> None:
        self.xml = path
        self.agents = [
            part.tolist() for part in np.array_split(range(actuators), min(2, actuators))
        ]

    def l(self, data: MJCFData, u: Tensor) -> Tensor:
        return u.square().sum(-1)

    def c(self, data: MJCFData) -> Tensor:
        return data.qvel.abs().amax(-1) - 1e6

    def start(
        self, qpos: Tensor, qvel: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        return qpos, qvel

    def sense(self, data: MJCFData) -> Tensor:
        return data.sensordata


def package_folder(name: str) -> Path:
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        sys.exit(f"{name} is not installed\n\n{__doc__}")
    return Path(spec.origin).parent


def examine(path: Path, pictures: Path | None) -> str:
    with quiet_mujoco():
        model = mujoco.MjModel.from_xml_path(str(path))
    if not model.nu:
        return "no actuators"
    clock = ClockConfig(kind="list", intervals=[PHYSICS_STEPS * model.opt.timestep] * DECISIONS)
    system = MJCF(UserTaskConfig(clock=clock), AnyRobot(path, model.nactuator), 1)
    rng, shape = np.random.default_rng(0), (1, len(system.action_sizes), max(system.action_sizes))
    record = record_episodes(system, lambda *_: torch.tensor(rng.uniform(-1, 1, shape)), 1, rng)

    data = mujoco.MjData(model)
    data.qpos = record.physics[0, 0, system.mujoco.qpos]
    low, high = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1, 1]).T
    for action in record.action[:, 0]:
        u = np.concatenate(
            [own[:size] for own, size in zip(action, system.action_sizes, strict=True)]
        )
        data.ctrl = (high + low) / 2 + (high - low) / 2 * u
        mujoco.mj_step(model, data, PHYSICS_STEPS)
    error = np.abs(record.physics[-1, 0, system.mujoco.qpos] - data.qpos).max()
    frame = mujoco_frames(system, resample(system, record))[0]
    if pictures:
        Image.fromarray(frame).save(pictures / f"{path.stem}.png")
    if record.unstable.any() or not error < 1e-9 or not frame.std() > 0:
        raise EpiError(f"qpos differs by {error:.2g}, and pixels vary by {frame.std():.2g}")
    return (
        f"ok: {model.nu} controls, a state of {len(system.state_names)}, contacts {system.contacts}"
    )


def main() -> int:
    pictures = Path(sys.argv[1]) if len(sys.argv) > 1 else None
    if pictures:
        pictures.mkdir(parents=True, exist_ok=True)
    assets = package_folder("gymnasium_robotics") / "envs" / "assets"
    paths = sorted((package_folder("dm_control") / "suite").glob("*.xml"))
    paths.append(assets / "kitchen_franka" / "kitchen_assets" / "kitchen_env_model.xml")
    failures = 0
    for path in paths:
        try:
            result = examine(path, pictures)
        except EpiError as error:
            result, failures = f"FAILED: {error}", failures + 1
        print(f"{path.stem:<20} {result}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
