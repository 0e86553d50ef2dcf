"""From a task's settings to its simulator."""

from epi_lightning.config._tasks import (
    AntConfig,
    HalfCheetahConfig,
    OscillatorConfig,
    ParticlesConfig,
    TaskConfig,
    UserTaskConfig,
)
from epi_lightning.envs._ant import Ant
from epi_lightning.envs._half_cheetah import HalfCheetah
from epi_lightning.envs._oscillator import Oscillator
from epi_lightning.envs._particles import Particles
from epi_lightning.envs._system import System


def build_system(config: TaskConfig, threads: int = 1) -> System:
    match config:
        case ParticlesConfig():
            return Particles(config)
        case OscillatorConfig():
            return Oscillator(config)
        case AntConfig():
            return Ant(config, threads)
        case HalfCheetahConfig():
            return HalfCheetah(config, threads)
    raise TypeError(f"no system for {type(config).__name__}")
