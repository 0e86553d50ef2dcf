"""Who is near whom in many episodes at once, in near-linear time."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from epi_lightning._problem import EMPTY_SLOT

_CANDIDATES, _ROUNDS = 8, 400  # for one body's place: drawn at once, and how often


def pairs_within(
    position: np.ndarray, radius: np.ndarray, agents: int, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each agent, each other body whose surface is within `reach` of its centre, and that gap.

    `position` is [episodes, bodies, dimensions] and `radius` [episodes, bodies], with the agents
    first. The indices count the bodies of all episodes.
    """
    episodes, bodies, _ = position.shape
    points, radius = position.reshape(episodes * bodies, -1), radius.ravel()
    search = reach + radius.max()
    # One tree serves every episode, as a further axis holds them out of each other's reach.
    layer = np.arange(episodes).repeat(bodies) * (4 * search)
    tree = cKDTree(np.column_stack([layer, points]), balanced_tree=False, compact_nodes=False)
    first, second = tree.query_pairs(search, output_type="ndarray").T
    offset = points.take(first, 0) - points.take(second, 0)
    distance = np.sqrt(np.einsum("ij,ij->i", offset, offset))
    own, other = np.concatenate([first, second]), np.concatenate([second, first])
    gap = np.concatenate([distance, distance]) - radius[other]
    kept = np.flatnonzero((gap <= reach) & (own % bodies < agents))
    return own[kept], other[kept], gap[kept]


def nearest(
    position: np.ndarray, radius: np.ndarray, agents: int, reach: float, slots: int
) -> np.ndarray:
    """[episodes, agents, slots]: the bodies within reach, nearest surface first."""
    episodes, bodies, _ = position.shape
    own, other, gap = pairs_within(position, radius, agents, reach)
    order = gap.argsort()
    order = order[own[order].argsort(kind="stable")]
    own, other = own[order], other[order]
    counts = np.bincount(own, minlength=episodes * bodies)
    rank = np.arange(len(own)) - (counts.cumsum() - counts)[own]
    found, seen = np.full((episodes * bodies, slots), EMPTY_SLOT), rank < slots
    found[own[seen], rank[seen]] = other[seen] % bodies
    return found.reshape(episodes, bodies, slots)[:, :agents]


def place_in_turn(
    first_choice: np.ndarray,
    draw: Callable[[int], np.ndarray],
    is_clear: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Bodies [episodes, count, size], each drawn until it is clear, and the episodes that jammed.

    `draw(n)` gives n more bodies. `is_clear(episodes, candidates, placed)` compares candidates
    [e, n, size] with the bodies before them [e, m, size], and gives [e, n].
    """
    placed, jammed = first_choice.copy(), np.zeros(len(first_choice), dtype=bool)
    for index in range(placed.shape[1]):
        waiting = np.flatnonzero(~jammed)
        candidates = placed[waiting, index, None]
        for _ in range(_ROUNDS):
            clear = is_clear(waiting, candidates, placed[waiting, :index])
            placed[waiting, index] = candidates[np.arange(len(waiting)), clear.argmax(1)]
            if not len(waiting := waiting[~clear.any(1)]):
                break
            candidates = draw(len(waiting) * _CANDIDATES).reshape(len(waiting), _CANDIDATES, -1)
        jammed[waiting] = True
        if jammed.all():
            break
    return placed, jammed
