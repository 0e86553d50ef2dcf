"""What a policy costs on a long run, and whether that drifts."""

from typing import Any

import numpy as np

_BY_CHANCE = 4.0  # standard errors
_SLIGHT = 0.05  # of the cost rate's size


def performance(rates: np.ndarray) -> dict[str, Any] | None:
    """From [runs, parts] cost rates. The first part holds the way in from a start: no drift."""
    if len(rates := rates[np.isfinite(rates).all(1)]) < 2:
        return None
    earlier, _, later = (it.mean(1) for it in np.array_split(rates[:, 1:], 3, 1))
    rise, error = (later - earlier).mean(), (later - earlier).std(ddof=1) / len(rates) ** 0.5
    drifts = abs(rise) > max(_BY_CHANCE * error, _SLIGHT * np.abs(rates).mean())
    return {
        "runs": len(rates),
        "cost_rate": float(rates.mean()),
        "cost_rates": rates.mean(0).tolist(),
        "drift": ("up" if rise > 0 else "down") if drifts else None,
    }
