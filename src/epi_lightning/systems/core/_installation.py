"""Which of the installation's keys have a meaning for a system."""

import numpy as np
import torch

from epi_lightning._errors import ConfigError
from epi_lightning.systems.core._clocks import mean_interval
from epi_lightning.systems.core._system import System

_LATER = 10.0 ** np.arange(1, 7)  # episodes, at which an input that is periodic in time is seen
_GROWTH = 1000.0  # of an input's range from the first of those to the last, if it is a bare time


def require_installable(system: System) -> None:
    """For any verb."""
    config, longest = system.config, system.config.delay_range[1]
    if system.tick and 0 < longest < system.tick:
        raise ConfigError(
            f"task.delay ({longest:g} s) is less than this task's own step, {system.tick:g} s, "
            "and it can be delayed only by whole steps"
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
    if clock.endless and "t" in system.state_names and _sees_a_bare_time(system):
        raise ConfigError(
            "with task.clock.endless no input may be a bare t, which would leave the range that "
            "training saw. Leave it out with `sees`, or give its sine and cosine in `observe`."
        )


def _sees_a_bare_time(system: System) -> bool:
    rng, clock = np.random.default_rng(0), system.config.clock
    state = system.state(system.start(1, rng)).repeat(64, 0)
    ranges = []
    for episodes in _LATER:
        span = episodes * clock.episode_steps * mean_interval(clock)
        state[:, system.state_names.index("t")] = rng.uniform(0, span, len(state))
        with torch.no_grad():
            ranges.append(np.ptp(system.observe(torch.from_numpy(state)).numpy(), axis=0))
    # An input of a long period has stopped growing by the last.
    return bool(((ranges[-1] > _GROWTH * ranges[0]) & (ranges[-1] > 2 * ranges[-2])).any())
