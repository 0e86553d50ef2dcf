"""An existing environment's constraint, read from what its step returns."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError, MissingExtraError, suggest
from epi_lightning.config.plugins._classes import import_source
from epi_lightning.config.schema._environment import ConstraintConfig
from epi_lightning.systems.external._adapters import Adapter, Step

_EXTRAS = {
    "mpe2": "examples",
    "gymnasium_robotics": "examples",
    "pettingzoo": "pettingzoo",
    "Box2D": "box2d",
}


class AbsentError(ConfigError):
    """The info lacks what the constraint reads, as it often does after a reset."""


def name_missing_extra(error: Exception, purpose: str) -> None:
    """Raises, if `error` comes of a module that one of our extras installs."""
    cause = error.__cause__
    if isinstance(cause, ImportError) and cause.name in _EXTRAS:
        raise MissingExtraError(purpose, _EXTRAS[cause.name]) from error


def import_callable(name: str, key: str) -> Callable[..., Any]:
    source, _, path = name.rpartition(":")
    if not source:
        raise ConfigError(f"{key} must be written module:name or file.py:name, not '{name}'")
    try:
        module = import_source(source)
    except ConfigError as error:
        name_missing_extra(error, f"{key}={name}")
        raise
    try:
        found = attrgetter(path)(module)
    except AttributeError:
        names = [each for each, it in vars(module).items() if callable(it) and each[0] != "_"]
        raise ConfigError(f"{key}: {source} has no '{path}'. {suggest(path, names)}") from None
    if not callable(found):
        raise ConfigError(f"{key}: {name} is no function or class")
    return found


def _entry(info: Any, key: str) -> Any:
    """A key with dots may stand for a path into nested infos. None if there is none."""
    if key in info.keys():  # noqa: SIM118  (a TensorDict iterates over its batch)
        return info[key]
    outer, _, rest = key.partition(".")
    inner = _entry(info, outer) if rest else None
    return _entry(inner, rest) if hasattr(inner, "keys") else None


class Constraint:
    """c [lanes, k] of a step: how far each value is past the limit, or ±1 for an indicator."""

    def __init__(self, config: ConstraintConfig) -> None:
        given = [key for key in ("info", "norm", "function") if getattr(config, key)]
        if len(given) > 1:
            raise ConfigError(f"task.constraint takes only one of {' and '.join(given)}")
        self._config, self._is_cost = config, not given
        self._function = config.function and import_callable(
            config.function, "task.constraint.function"
        )
        self._limit = np.float64(config.limit)  # so that float32 values are compared exactly
        self.names: tuple[str, ...] = ()
        self.reports: list[np.ndarray] = []  # the values last read, by agent
        self._label = config.info or f"|{', '.join(config.norm)}|" * bool(config.norm) or "cost"
        if config.function:
            self._label = config.function.rpartition(":")[2]

    def _table(self, adapter: Adapter, values: Any) -> np.ndarray:
        array = np.asarray(values.cpu() if hasattr(values, "cpu") else values)
        if array.dtype.kind not in "biuf" or not array.size or array.size % adapter.lanes:
            each = f" for each of {adapter.lanes} copies" * adapter.batched
            raise ConfigError(
                f"the constraint {self._label} must be a number or several{each}, not {values!r}"
            )
        return array.reshape(adapter.lanes, -1)

    def _from_info(self, adapter: Adapter, step: Step, key: str) -> list[np.ndarray]:
        """Of each agent that reports it."""
        infos = adapter.infos(step)
        entries = (_entry(info, key) for info in infos)
        if found := [self._table(adapter, entry) for entry in entries if entry is not None]:
            return found
        keys = {str(each) for info in infos for each in info.keys()}  # noqa: SIM118
        hint = suggest(key, keys) if keys else "It is empty."
        advice = " Set task.constraint.info, norm or function." * self._is_cost
        raise AbsentError(f"the environment's info has no '{key}'.{advice} {hint}")

    def _from_function(self, adapter: Adapter, step: Step) -> np.ndarray:
        assert callable(self._function)
        values = self._function(adapter.env, step.observation, step.info)
        if not isinstance(values, dict):
            if adapter.batched and isinstance(values, (list, tuple)):  # a list of columns
                return np.hstack([self._table(adapter, column) for column in values])
            return self._table(adapter, values)
        tables = {str(name): self._table(adapter, each) for name, each in values.items()}
        self.names = self.names or tuple(
            name for key, table in tables.items() for name in _numbered(key, table.shape[1])
        )
        return np.hstack(list(tables.values()))

    def __call__(self, adapter: Adapter, step: Step) -> np.ndarray:
        config = self._config
        if self._function:
            reports = [self._from_function(adapter, step)]
        elif config.norm:
            parts = (self._from_info(adapter, step, key) for key in config.norm)
            vectors = map(np.hstack, zip(*parts, strict=True))
            reports = [np.linalg.norm(vector, axis=-1, keepdims=True) for vector in vectors]
        elif self._is_cost and step.cost is not None:
            reports = [self._table(adapter, step.cost)]
        else:
            reports = self._from_info(adapter, step, config.info or "cost")
        self.names = self.names or _numbered(self._label, reports[0].shape[1])
        self.reports, past = reports, list(map(self._past, reports))
        worst = past[0] if len(past) == 1 else np.max(past, 0)
        indicator = config.indicator
        if indicator is None:
            indicator = self._is_cost or reports[0].dtype == bool
        return np.where(worst <= 0, -1.0, 1.0) if indicator else worst

    def _past(self, values: np.ndarray) -> np.ndarray:
        if self._config.safe == "below":
            return values - self._limit
        if values.dtype == bool and self._limit == 0:  # True is the safe side
            return np.where(values, -1.0, 1.0)
        return self._limit - values

    def require_breakable(self, values: np.ndarray) -> None:
        """Some value of the type of these must be past the limit."""
        config = self._config
        rule = f"a violation with safe: {config.safe} and limit: {config.limit:g}"
        least = 0.0 if config.norm or values.dtype.kind == "u" else -np.inf
        possible = np.array([False, True] if values.dtype == bool else [least, np.inf])
        if (self._past(possible) <= 0).all():
            names = ", ".join(self.names)
            raise ConfigError(f"no value of {names} can be {rule}. Change task.constraint.limit.")
        # The limit itself is safe, so a flag of 0 or 1 never passes a limit that is one of the two.
        if config.indicator is not False and self._past(np.array([0, 1])).max() == 0:
            flags = np.isin(values, (0, 1)).all(0) & (values == 1).any(0)
            for name in np.array(self.names)[flags] if values.dtype != bool else ():
                raise ConfigError(
                    f"{name} has only been 0 or 1, and neither is {rule}. For a flag, set "
                    "task.constraint.limit=0.5; for a distance, task.constraint.indicator=false."
                )

    def at_start(self, adapter: Adapter, step: Step) -> np.ndarray | None:
        """None where a reset does not tell."""
        try:
            return self(adapter, step)
        except (AbsentError, KeyError):
            return None


def _numbered(name: str, size: int) -> tuple[str, ...]:
    return (name,) if size == 1 else tuple(f"{name}[{index}]" for index in range(size))
