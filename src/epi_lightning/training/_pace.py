"""Whether a policy is still gaining, from how it stood on the same episodes as it trained."""

import numpy as np

from epi_lightning.systems.core._scores import Scores

_GAIN = 0.005  # of the cost's size
_SETBACK, _COLLAPSE, _RUIN = 0.03, 0.1, 0.5
_SAFER = 0.8  # times the violations' depth
_MANY = 0.02  # of episodes, which are worth waiting for


def standing(scores: Scores, sound: np.ndarray) -> np.ndarray:
    """The unsafe share, the mean cost and its size, and each constraint's mean violation.

    An episode whose start is not `sound` cannot be blamed for one.
    """
    cost = np.where(scores.diverged, 0.0, scores.cost)
    depth = np.where(sound[:, None], scores.worst.clip(min=0), 0.0).mean(0)
    shown = np.where(scores.diverged.mean() > _MANY, np.inf, cost.mean())
    return np.r_[(scores.unsafe & sound).mean(), shown, np.abs(cost).mean(), depth]


def unsafe_share(standings: np.ndarray) -> float:
    """Lately. Bold steps make it come and go."""
    return float(np.median(standings[-3:, 0]))


def has_collapsed(now: list[float], best: list[float]) -> bool:
    """Whether many more episodes violate than at best, or they cost far more."""
    return now[0] > best[0] + _MANY / 2 or now[1] > best[1] + _COLLAPSE * best[2]


def is_lost(now: list[float], safe: list[float], refuted: bool) -> bool:
    """Whether it is unsafe and clearly dearer than a `safe` policy, or costs nothing like it.

    Once a test has `refuted` that safety, more of it may be worth any price.
    """
    dearer, size = now[1] - safe[1], safe[2]
    if now[0] > _MANY:
        return not -_RUIN * size <= dearer <= _SETBACK * size
    return dearer > _RUIN * size and not refuted


def best_of(now: list[float], best: list[float]) -> list[float]:
    """A cost that was bought with violations is no mark to keep."""
    least = np.minimum(now, best).tolist()
    return [least[0], *now[1:]] if best[0] > _MANY else least


def cheapest(standings: np.ndarray) -> int | None:
    """The place of the cheapest of those in which no episode violated."""
    costs = np.where(standings[:, 0] > 0, np.inf, standings[:, 1])
    return int(costs.argmin()) if costs.min() < np.inf else None


def is_set_back(standings: np.ndarray) -> bool:
    """Whether the last costs clearly more than the `cheapest`."""
    best = cheapest(standings)
    return best is not None and standings[-1, 1] > standings[best, 1:3] @ (1, _SETBACK)


def is_gaining(standings: np.ndarray, recent: int) -> bool:
    """Whether the best of the `recent` ones is clearly better than the best before them."""
    if not (recent := min(recent, len(standings) - 1)) > 0:
        return False
    before, now = standings[:-recent], standings[-recent:]
    if unsafe_share(standings) > _MANY:
        is_worst = np.median(now[:, 3:], 0) > 0
        if (now[:, 3:].min(0) < _SAFER * before[:, 3:].min(0))[is_worst].any():
            return True
    # A cost that was bought with violations is no mark to beat.
    fair = before[before[:, 0] <= now[:, 0].max() + _MANY, 1]
    return bool(now[:, 1].min() < fair.min(initial=np.inf) - _GAIN * now[:, 2].min())
