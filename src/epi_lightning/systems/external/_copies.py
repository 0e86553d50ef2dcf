"""Whether the copies of an environment give independent episodes, found by repeating one."""

from dataclasses import dataclass

import numpy as np

from epi_lightning.systems.external._generators import (
    global_generators,
    own_generators,
    positions,
    seeded,
)
from epi_lightning.systems.external._simulator import (
    END,
    RUNNING,
    Maker,
    Recipe,
    Simulator,
    action_bounds,
    blaming,
)

_WEARING_EPISODES, _WEARING_STEPS = 40, 4000  # a copy serves about so many episodes of a test


@dataclass
class _Trace:
    results: np.ndarray
    drawn_from: set[bytes]  # where the reset left the generators that the steps then used

    @classmethod
    def of(cls, copy: Simulator, seed: int, steps: int) -> "_Trace":
        rng, (low, high) = np.random.default_rng(0), action_bounds(copy.adapter)
        with seeded(seed):
            results = [copy.reset(seed)]
            generators = global_generators() + own_generators(copy.adapter)
            before = positions(generators)
            while len(results) <= steps and (results[-1][:, END] == RUNNING).all():
                results.append(copy.hold(rng.uniform(low, high, (copy.adapter.lanes, len(low))), 1))
            both = zip(before, positions(generators), strict=True)
        return cls(np.stack(results), {first for first, last in both if first != last})

    def matches(self, other: "_Trace") -> bool:
        if self.results.shape != other.results.shape:
            return False
        slack = 1e-6 * np.ptp(np.nan_to_num(self.results), axis=(0, 1))
        return bool(np.isclose(self.results, other.results, 0, slack, equal_nan=True).all())


def examine_copies(recipe: Recipe, steps: int) -> tuple[bool, list[str]]:
    """Whether a seed decides an episode of `steps`, and why episodes are not independent."""
    maker = Maker(recipe.config)
    with blaming(recipe.config, "stepping"), maker.opened() as one, maker.opened() as two:
        copies = Simulator(recipe, one), Simulator(recipe, two)
        first, again, twin = (_Trace.of(copies[index], 1, steps) for index in (0, 0, 1))
        if first.matches(again) and first.matches(twin):  # but wear may show only later
            served = 0
            for seed in range(2, _WEARING_EPISODES):
                served += len(_Trace.of(copies[0], seed, steps).results)
                if served > _WEARING_STEPS:
                    break
            again = _Trace.of(copies[0], 1, steps)
        other = _Trace.of(copies[1], 2**24, steps)  # far off: a vector adds each copy's index
    reasons = []
    if first.drawn_from & other.drawn_from:
        reasons.append(
            "The environment's reset restarts a random generator from one fixed seed, so its "
            "episodes share their noise. Seed it with the seed that reset is given."
        )
    if first.matches(twin) and not first.matches(again):
        reasons.append(
            "The environment carries something from one episode into the next, and every copy "
            "does so alike, so its episodes are not independent. Let reset renew all of its "
            "state, and seed all of its noise."
        )
    if first.matches(again) and not first.matches(twin):
        reasons.append(
            "Each copy of the environment is made differently and then serves many episodes, so "
            "those are not independent. Draw what differs in reset."
        )
    return first.matches(again) and first.matches(twin), reasons
