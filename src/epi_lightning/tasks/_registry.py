"""From a task's settings to its simulator."""

from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.config._idle import refuse_idle
from epi_lightning.config.plugins._classes import import_class, is_plugin
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.config.schema._tasks import (
    AntConfig,
    HalfCheetahConfig,
    OscillatorConfig,
    ParticlesConfig,
    TaskConfig,
    UserTaskConfig,
)
from epi_lightning.config.schema._teams import SwarmConfig, UserTeamConfig
from epi_lightning.systems.core._installation import require_installable
from epi_lightning.systems.core._system import System
from epi_lightning.systems.external._survey import environment_settings
from epi_lightning.systems.external._task import Existing
from epi_lightning.systems.fmu._public import FMUSystem
from epi_lightning.systems.mujoco._public import MJCFSystem
from epi_lightning.systems.mujoco._task import MJCF
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.ode._task import ODE
from epi_lightning.systems.signals._signals import has_set_points
from epi_lightning.systems.stepped._discrete import Discrete, discrete_settings
from epi_lightning.systems.stepped._public import DiscreteSystem
from epi_lightning.systems.team._adapter import UserTeam
from epi_lightning.systems.team._public import TeamSystem
from epi_lightning.systems.user._code import instance_of
from epi_lightning.tasks._ant import Ant
from epi_lightning.tasks._half_cheetah import HalfCheetah
from epi_lightning.tasks._oscillator import Oscillator
from epi_lightning.tasks._particles import Particles
from epi_lightning.tasks._swarm import Swarm


def _user_team(config: UserTeamConfig) -> System:
    if not is_plugin(config.system):
        raise ConfigError("the task 'team' needs your class: set task.system=my_team.py:MyAgent")
    if not issubclass(kind := import_class(config.system), TeamSystem):
        raise ConfigError(f"{config.system} must subclass epi_lightning.TeamSystem")
    return UserTeam(config, instance_of(kind, config.arguments))


def _user_system(config: UserTaskConfig, threads: int) -> System:
    kind = import_class(config.name)
    if issubclass(kind, TeamSystem):
        raise ConfigError(f"a TeamSystem is named thus: task.name=team task.system={config.name}")
    if not issubclass(kind, (ODESystem, MJCFSystem, FMUSystem)):
        raise ConfigError(
            f"{config.name} must subclass epi_lightning.ODESystem or MJCFSystem, "
            "or else DiscreteSystem or FMUSystem"
        )
    user = instance_of(kind, config.arguments)
    if isinstance(user, FMUSystem):
        from epi_lightning.systems.fmu._kinds import fmu_system  # Numba is slow to import

        return fmu_system(config, user)
    if isinstance(user, DiscreteSystem):
        return Discrete(config, user)
    return ODE(config, user) if isinstance(user, ODESystem) else MJCF(config, user, threads)


def build_system(config: TaskConfig, threads: int = 1) -> System:
    system = _system(config, threads)
    try:
        if system.kind in ("mujoco", "discrete"):
            refuse_idle(config.set_by_user, [("max_step", "this model has a time step of its own")])
        require_installable(system)
    except ConfigError:
        system.close()
        raise
    system.warnings += config.load_warnings
    return system


def _system(config: TaskConfig, threads: int) -> System:
    match config:
        case ParticlesConfig():
            return Particles(config)
        case OscillatorConfig():
            return Oscillator(config)
        case SwarmConfig():
            return Swarm(config)
        case UserTeamConfig():
            return _user_team(config)
        case AntConfig():
            return Ant(config, threads)
        case HalfCheetahConfig():
            return HalfCheetah(config, threads)
        case EnvironmentConfig():
            return Existing(config, threads)
        case UserTaskConfig():
            return _user_system(config, threads)
    raise TypeError(f"no system for {type(config).__name__}")


def own_settings(config: TaskConfig) -> dict[str, Any]:
    """The clock that follows from the user's model or environment."""
    if isinstance(config, EnvironmentConfig):
        return environment_settings(config)
    if not isinstance(config, UserTaskConfig):
        return {}
    kind = import_class(config.name)
    if not issubclass(kind, (ODESystem, FMUSystem)):
        return {}
    user, own = instance_of(kind, config.arguments), dict[str, Any]()
    if isinstance(user, FMUSystem):
        from epi_lightning.systems.fmu._kinds import fmu_settings

        own = fmu_settings(config, user)
    elif isinstance(user, DiscreteSystem):
        own = discrete_settings(user)
    ends = (getattr(user, it, None) for it in ("final_cost", "final_constraint"))
    if has_set_points(user) and not any(ends):
        own["clock"] = own.get("clock", {}) | {"endless": True}
    return own
