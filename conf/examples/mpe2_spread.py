"""mpe2's simple_spread, in which the agents must also keep their distance."""

from itertools import combinations

import numpy as np
from mpe2 import simple_spread_v4
from pettingzoo.utils import BaseParallelWrapper


def nearest(env, observation=None, info=None):
    """The least distance between two agents' centres."""
    places = [agent.state.p_pos for agent in env.unwrapped.world.agents]
    return min(np.linalg.norm(a - b) for a, b in combinations(places, 2))


class StartApart(BaseParallelWrapper):
    """The package places agents anywhere, even on top of each other."""

    def reset(self, seed=None, options=None):
        started = super().reset(seed, options)
        while nearest(self) < 0.8:
            started = super().reset(None, options)
        return started


def spread(**arguments):
    return StartApart(simple_spread_v4.parallel_env(continuous_actions=True, **arguments))
