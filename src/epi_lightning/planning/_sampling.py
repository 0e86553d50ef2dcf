"""A search that needs no gradient, and so can find a manoeuvre that no gradient leads to."""

import math

import torch
from torch import Tensor

from epi_lightning.planning._problem import ControlProblem

_SEARCHES, _SAMPLES, _ELITE = 4, 128, 6
_FIRST_ROUNDS, _ROUNDS = 20, 2
_REPLANS = 33  # in an episode, at the most
_LOOK_AHEAD = 1 / 3  # of the episode
_SMOOTHNESS = 0.8  # correlation of a sample's neighbouring actions


def sampled_plan(
    problem: ControlProblem, start: Tensor, dt: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """States [steps + 1, 1, d] and actions of the best of a few receding-horizon searches.

    `start` is [d] and `dt` [steps, 1].
    """
    steps, width = len(dt), len(problem.used)
    ahead = math.ceil(_LOOK_AHEAD * steps)
    stride = min(ahead, max(3, steps // _REPLANS))
    lags = torch.arange(ahead) - torch.arange(ahead)[:, None]
    smooth = torch.linalg.cholesky(_SMOOTHNESS ** lags.abs().float())
    sizes = torch.logspace(-1.5, 0.3, _SAMPLES)[:, None] * problem.used
    searches = torch.arange(_SEARCHES)
    best = elite = torch.zeros(ahead, _SEARCHES, width)
    states, actions = [start.expand(_SEARCHES, -1)], list[Tensor]()
    while len(actions) < steps:
        here = states[-1][:, None].expand(-1, _SAMPLES, -1)
        for _ in range(_ROUNDS if actions else _FIRST_ROUNDS):
            noise = smooth @ torch.randn(ahead, _SEARCHES * _SAMPLES * width, generator=generator)
            tried = best[:, :, None] + sizes * noise.view(ahead, _SEARCHES, _SAMPLES, width)
            tried[:, :, 0], tried[:, :, 1] = best, elite
            path, tried = problem.roll(here, lambda step, _, u=tried: u[step], dt[:ahead])  # type: ignore[misc]
            order = problem.merit(path, tried, dt[:ahead]).argsort(stable=True)
            best = tried[:, searches, order[:, 0]]
            elite = tried[:, searches[:, None], order[:, :_ELITE]].mean(2)
        actions += best[:stride]
        states += path[1 : stride + 1, searches, order[:, 0]]
        best, elite = (torch.cat([it[stride:], 0 * it[:stride]]) for it in (best, elite))
    path, taken = torch.stack(states[: steps + 1]), torch.stack(actions[:steps])
    winner = problem.merit(path, taken, dt).argmin()
    return path[:, winner, None], taken[:, winner, None]
