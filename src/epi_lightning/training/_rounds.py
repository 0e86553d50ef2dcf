"""A run's schedule: its `iterations`, and then rounds that each repeat the last part of those.

Iterations that were `repeated` on the way put all of that later.
"""

import math

from epi_lightning.config.schema._run import RunConfig


def round_end(config: RunConfig, done: int, repeated: int) -> int:
    """The first count of iterations, from `done` on, after which the policy is tested."""
    length, first = config.round_length, config.iterations + repeated
    rounds = max(0, math.ceil((done - first) / length))
    return min(first + rounds * length, config.last_iteration)


def progress(config: RunConfig, done: int, repeated: int) -> float:
    """The share of the schedule that lies before the next iteration."""
    return (config.iterations - (round_end(config, done + 1, repeated) - done)) / config.iterations
