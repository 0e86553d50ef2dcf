"""What a few random steps show of an existing environment."""

from numbers import Real
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.systems.external._adapters import Adapter
from epi_lightning.systems.external._constraint import Constraint
from epi_lightning.systems.external._probes import refuse_clipped_gain, refuse_running_statistics
from epi_lightning.systems.external._simulator import Maker, action_bounds, blaming
from epi_lightning.systems.external._time_limit import UNLIMITED_EPISODE, time_limit

_STEPS = 60
_LARGEST_STATE = 4096


def _number(adapter: Adapter, *names: str) -> Any:
    values = (getattr(part, name, None) for part in adapter.parts() for name in names)
    return next((it for it in values if isinstance(it, Real) and 0 < float(it) < np.inf), None)


def _unrepeated(observed: np.ndarray, state: np.ndarray) -> tuple[int, ...]:
    """Columns of `state` that are not also observed. A constant may be equal by chance."""
    observed, state = observed.astype(np.float32), state.astype(np.float32)
    if np.array_equal(observed, state):
        return ()
    known = {column.tobytes() for column in observed.T if np.ptp(column) > 0}
    return tuple(index for index, column in enumerate(state.T) if column.tobytes() not in known)


class Survey:
    def __init__(self, config: EnvironmentConfig) -> None:
        with (maker := Maker(config)).opened() as adapter, blaming(config, "stepping"):
            refuse_running_statistics(maker, adapter)
            refuse_clipped_gain(adapter, config.gain_range)
            self.agents, self.lanes = adapter.agents, adapter.lanes
            self.action_sizes = [len(own) for own, _ in adapter.bounds]
            self.low, self.high = action_bounds(adapter)
            self._run(config, adapter)
            self.step = config.step or float(_number(adapter, "dt") or 1.0)
            self.time_limit = time_limit(adapter.env)

    def _run(self, config: EnvironmentConfig, adapter: Adapter) -> None:
        constraint, rng = Constraint(config.constraint), np.random.default_rng(0)
        first, again = (np.hstack(adapter.views(adapter.reset(0))) for _ in range(2))
        if first.shape[1] > _LARGEST_STATE:
            raise ConfigError(
                f"{config.env} has {first.shape[1]:,} observed numbers, and the limit is "
                f"{_LARGEST_STATE:,}. Observe its state, not pictures."
            )
        self.seeded, self.contacts = np.array_equal(first, again, equal_nan=True), False
        data = [it.data for it in adapter.parts() if hasattr(getattr(it, "data", None), "ncon")]
        observed, states, reports = [], [], []
        for index in range(_STEPS):
            step = adapter.step(rng.uniform(self.low, self.high, (self.lanes, len(self.low))))
            constraint(adapter, step)
            reports += [it.copy() for it in constraint.reports]
            views, state = adapter.views(step), adapter.state(step)
            observed.append(np.hstack(views))
            states += [] if state is None else [state.copy()]
            self.contacts = self.contacts or any(each.ncon for each in data)
            if np.any(step.terminated) or np.any(step.truncated):
                adapter.reset(index + 1)
        constraint.require_breakable(values := np.vstack(reports))
        self.constraint_names = constraint.names
        self.observation_sizes = [view.shape[1] for view in views]
        self.hidden = _unrepeated(np.vstack(observed), np.vstack(states)) if states else ()
        # Each constraint's values. A bool is no number, and has none.
        self.readings = [set() if values.dtype == bool else set(it) for it in values.T.tolist()]


def environment_settings(config: EnvironmentConfig) -> dict[str, Any]:
    """Its own clock, and whether it makes contacts."""
    found = Survey(config)
    step, steps = found.step, found.time_limit or UNLIMITED_EPISODE
    clock = {"dt": step, "duration": step * steps, "tick": step, "low": step, "high": 3 * step}
    clock["steps"] = max(1, steps // 2)
    return {"step": step, "clock": clock, "contacts": found.contacts}
