"""A run's schedule: its `iterations`, and then rounds that each repeat the last part of those."""

import math

from epi_lightning.config.schema._run import RunConfig


def round_end(config: RunConfig, done: int) -> int:
    """The first count of iterations, from `done` on, after which the policy is tested."""
    length = config.round_length
    rounds = max(0, math.ceil((done - config.iterations) / length))
    return min(config.iterations + rounds * length, config.last_iteration)


def ends_a_round(config: RunConfig, done: int) -> bool:
    return round_end(config, done) == done


def progress(config: RunConfig, done: int) -> float:
    """The share of the schedule that lies before the next iteration."""
    return (config.iterations - (round_end(config, done + 1) - done)) / config.iterations
