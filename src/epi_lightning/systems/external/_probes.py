"""Short trials that show whether an environment is the plant that the settings describe."""

from contextlib import suppress

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.external._adapters import Adapter
from epi_lightning.systems.external._generators import own_generators, seeded
from epi_lightning.systems.external._simulator import Maker, action_bounds
from epi_lightning.systems.external._time_limit import wrapped

_STEPS = 4


def _opening(adapter: Adapter, controls: np.ndarray | None = None, paid: bool = True) -> np.ndarray:
    """What one seed's first steps show, with every generator held to that seed."""
    controls = np.mean(action_bounds(adapter), 0) if controls is None else controls
    with seeded(0, own_generators(adapter)):
        seen = [np.hstack(adapter.views(adapter.reset(0)), dtype=float)]
        for _ in range(_STEPS):
            step = adapter.step(np.tile(controls, (adapter.lanes, 1)))
            seen += [np.hstack(adapter.views(step), dtype=float), np.multiply(step.reward, paid)]
            if np.any(step.terminated) or np.any(step.truncated):
                break
    return np.concatenate(seen, None)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)


def _repeats(adapter: Adapter) -> bool:
    return _same(_opening(adapter), _opening(adapter))


def _stateful_wrapper(maker: Maker, depth: int = 0) -> object | None:
    """The innermost layer that does not repeat itself, unless that is the environment proper.

    Each is tried on a new copy. What a solver keeps, as Box2D's does, may fade with every trial.
    """
    with suppress(StopIteration, ConfigError), maker.opened() as copy:  # no layer that can step
        env = copy.env
        for _ in range(depth):
            env = next(wrapped(env))
        _opening(inner := maker.adapted(next(wrapped(env))))
        return env if _repeats(inner) else _stateful_wrapper(maker, depth + 1)
    return None


def refuse_running_statistics(maker: Maker, adapter: Adapter) -> None:
    """Each copy would have its own, and neither a checkpoint nor an export holds any."""
    if not any(True for _ in wrapped(adapter.env)):
        return
    _opening(adapter)  # some generators are made only when first needed
    if _same(first := _opening(adapter), _opening(adapter)):
        return
    with maker.opened() as twin:
        _opening(twin)
        wrapper = _stateful_wrapper(maker) if _same(first, _opening(twin)) else None
    if wrapper is not None:  # and not noise, which two new copies would not share
        transform = getattr(wrapper, "transform", None)  # TorchRL's
        parts = getattr(transform, "transforms", [transform]) if transform else [wrapper]
        raise ConfigError(
            f"the wrapper {' or '.join(type(it).__name__ for it in parts)} keeps something from "
            "one episode to the next, such as running statistics, which no checkpoint or export "
            "holds. Remove or freeze it: training normalises observations and rewards itself."
        )


def refuse_clipped_gain(adapter: Adapter, gains: tuple[float, float]) -> None:
    low, high = action_bounds(adapter)
    gained = np.outer(gains, [low, high]).reshape(-1, len(low))
    for row, control in np.argwhere((gained < low) | (gained > high)):
        asked = np.where(np.arange(len(low)) == control, gained[row], (low + high) / 2)
        within, beyond = (_opening(adapter, it, False) for it in (asked.clip(low, high), asked))
        if (clips := _same(within, beyond)) or not _repeats(adapter):
            raise ConfigError(
                f"task.actuator_gain takes action[{control}] to {asked[control]:g}, and the "
                f"environment {'clips' if clips else 'may clip'} it to [{low[control]:g}, "
                f"{high[control]:g}]. Keep the gain within those bounds, or apply it inside the "
                "environment, after the clip."
            )
