"""An exact upper bound on the chance of a violation, which holds over repeated attempts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from scipy.special import betaincinv
from scipy.stats import binom

_LEAST_ERROR = 1e-12  # that a confidence in float64 still tells from 0


def risk_bound(violations: int, episodes: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound."""
    if violations >= episodes:
        return 1.0
    return float(betaincinv(violations + 1, episodes - violations, confidence))


def episodes_needed(risk: float, confidence: float) -> int:
    """The fewest that meet the bound, which they do if none violates."""
    count = max(1, math.floor(math.log1p(-confidence) / math.log1p(-risk)))
    return count + (risk_bound(0, count, confidence) > risk)


def least_risk(episodes: int, confidence: float) -> float:
    """That so many can show, rounded up to one digit. Above a half, none is worth stating."""
    bound = risk_bound(0, episodes, confidence)
    unit = 10.0 ** math.floor(math.log10(bound))
    return min(0.5, float(f"{unit * math.ceil(bound / unit):.0e}"))


def _size(episodes: int, risk: float, confidence: float) -> float:
    """The greatest chance that a test passes a policy whose true risk is above `risk`."""
    most = int(binom.ppf(1 - confidence, episodes, risk))
    most -= risk_bound(most, episodes, confidence) > risk
    return float(binom.cdf(most, episodes, risk))


def confidence_after(earlier: Sequence[dict[str, Any]], risk: float, confidence: float) -> float:
    """What a further attempt needs, so that all together err no more often than one may.

    This is alpha spending. The first may use the whole chance of an error, but a count is discrete
    and leaves a little. Each later attempt may use half of what is left.
    """
    left, level = 1 - confidence, confidence
    for attempt in earlier:
        bound = risk_bound(attempt["violations"], attempt["episodes"], level)
        if bound <= risk:  # it has been shown, so to show it again adds no error
            return confidence
        # One that failed to show a greater risk counts, though it could not have shown this one.
        tried = attempt["risk"] if risk < attempt["risk"] < bound else risk
        if spent := _size(attempt.get("planned", attempt["episodes"]), tried, level):
            left -= spent
            level = 1 - max(left / 2, _LEAST_ERROR)
    return level


@dataclass
class Plan:
    """One test, fixed before any episode is run."""

    risk: float
    confidence: float
    episodes: int
    seed: int
    attempt: int  # on this controller and plant, from 1
    attempt_confidence: float  # at which this attempt's bound is taken
    stream: int  # of the seed, so that no attempt can be chosen by a look at its own episodes

    @classmethod
    def of_result(cls, result: dict[str, Any]) -> "Plan":
        return cls(
            **{it.name: result[it.name] for it in fields(cls)} | {"episodes": result["planned"]}
        )

    @classmethod
    def of(
        cls,
        risk: float,
        confidence: float,
        episodes: int | None = None,
        seed: int = 0,
        earlier: Sequence[dict[str, Any]] = (),
        repeatable: bool = True,
    ) -> "Plan":
        """By default, the fewest `episodes` that can pass. The same ones again are no new try."""
        for index in range(len(earlier) + 1):
            level = confidence_after(earlier[:index], risk, confidence)
            count = episodes or episodes_needed(risk, level)
            same = [(it["seed"], it["episodes"]) == (seed, count) for it in earlier[index:][:1]]
            if repeatable and any(same):
                return cls(
                    risk, confidence, count, seed, index + 1, level, earlier[index]["stream"]
                )
        stream = sum(it["seed"] == seed for it in earlier)
        return cls(risk, confidence, count, seed, index + 1, level, stream)
