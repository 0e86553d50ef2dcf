"""Which of the installation's keys have a meaning for a system."""

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning.systems.core._system import System

_LATER = 10.0 ** np.arange(1, 7)  # episodes, at which an input that is periodic in time is seen
_GROWTH = 1000.0  # of an input's range from the first of those to the last, if it is a bare time
_ROUNDING = 1e-6  # of a step


def require_installable(system: System) -> None:
    """For any verb."""
    config, (soonest, latest) = system.config, system.config.delay_range
    if system.takes_whole_steps and (step := system.tick):
        if any(abs(it / step - round(it / step)) > _ROUNDING for it in (soonest, latest)):
            raise ConfigError(
                f"task.delay is {config.delay} s, and this system can be delayed only by "
                f"whole steps of {step:g} s. Give a multiple of that, or a range between two."
            )
        if soonest < latest and getattr(system, "lanes", 1) > 1:
            raise ConfigError(
                "task.delay cannot be drawn for copies of an environment that step together. "
                "Give one delay, or make it with one copy."
            )
    if config.clock.endless and system.finite_horizon:
        raise ConfigError(
            "task.clock.endless has no meaning for a system with a final cost or a final constraint"
        )


def require_trainable(system: System) -> None:
    config, clock = system.config, system.config.clock
    stated = {
        "task.delay": config.delay_range != (0, 0),
        "task.actuator_gain": config.gain_range != (1, 1),
        "task.clock.announced": not clock.announced,
        "task.clock.endless": clock.endless,
    }
    if system.team and (keys := [key for key, is_set in stated.items() if is_set]):
        raise ConfigError(f"a team of like agents cannot be trained with {' or '.join(keys)}")
    if clock.endless and system.seeded_starts:
        raise ConfigError(
            "task.clock.endless cannot train an existing environment, which ends its own episodes. "
            "Lengthen those, and task.training_steps."
        )
    if clock.endless and system.time_column is not None and _sees_a_bare_time(system):
        raise ConfigError(
            "with task.clock.endless no input may be a bare t, which would leave the range that "
            "training saw. Leave it out with `sees`, or give its sine and cosine in `observe`."
        )


def _sees_a_bare_time(system: System) -> bool:
    rng, clock = np.random.default_rng(0), system.config.clock
    physics = system.start(1, rng).repeat(64, 0)
    ranges = []
    for episodes in _LATER:
        span = episodes * clock.episode_steps * clock.mean_interval
        physics[:, system.time_column] = rng.uniform(0, span, len(physics))
        with torch.no_grad():
            ranges.append(np.ptp(system.sense(physics)[1].numpy(), axis=0))
    # An input of a long period has stopped growing by the last.
    return bool(((ranges[-1] > _GROWTH * ranges[0]) & (ranges[-1] > 2 * ranges[-2])).any())
