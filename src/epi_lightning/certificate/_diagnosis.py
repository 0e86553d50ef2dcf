"""What the episodes that failed a test have in common."""

import numpy as np
from scipy.special import ndtr

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import delays_and_gains
from epi_lightning.systems.core._description import state_names
from epi_lightning.systems.core._system import System

_BY_CHANCE = 0.02  # that any trait is named wrongly
_NAMED = 4


def _traits(system: System, scenarios: Scenarios) -> dict[str, np.ndarray]:
    states = system.state(scenarios.physics)
    names = state_names(system, states.shape[1])
    traits = {f"{name} at the start": it for name, it in zip(names, states.T, strict=True)}
    traits["the longest interval"] = scenarios.intervals.max(1)
    if scenarios.actuators is not None:
        traits["the delay"], gains = delays_and_gains(system, scenarios.actuators)
        gains = gains[:, system.padded_controls(1.0) > 0].T
        controls = system.control_names or [f"u[{index}]" for index in range(len(gains))]
        traits |= {f"the gain of {name}": it for name, it in zip(controls, gains, strict=True)}
    return traits


def common_traits(system: System, failing: Scenarios, usual: Scenarios) -> list[dict]:
    """The draws whose ranks among the `usual` are too high, too low or too alike for chance."""
    found, others, count = [], _traits(system, usual), len(failing)
    for name, values in _traits(system, failing).items():
        ordered = np.sort(others[name])
        below, up_to = ordered.searchsorted(values), ordered.searchsorted(values, "right")
        ranks = (below + up_to) / (2 * len(ordered))
        off, is_spread = ranks - 0.5, ordered[0] < ordered[-1]
        chances = {
            "high": ndtr(-off.mean() * np.sqrt(12 * count)),
            "low": ndtr(off.mean() * np.sqrt(12 * count)),
            "at either end": ndtr((0.25 - np.abs(off).mean()) * np.sqrt(48 * count))
            if np.ptp(np.sign(off))
            else 1,
        }
        where = min(chances, key=chances.__getitem__)
        if is_spread and chances[where] * len(chances) * len(others) < _BY_CHANCE:
            ends = {"failing": values, "usual": ordered}
            ranges = {key: [float(it.min()), float(it.max())] for key, it in ends.items()}
            found.append((chances[where], {"name": name, "where": where} | ranges))
    return [trait for _, trait in sorted(found, key=lambda it: it[0])[:_NAMED]]


def traits_sentence(traits: list[dict], count: int) -> str:
    if not traits:
        return "No start, clock, delay or gain sets the failing episodes apart."
    each = (
        "{} is {} ({:.4g} to {:.4g}, of {:.4g} to {:.4g})".format(
            it["name"], it["where"], *it["failing"], *it["usual"]
        )
        for it in traits
    )
    return f"In the {count} that were examined, {'; '.join(each)}."
