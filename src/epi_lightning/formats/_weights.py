"""An algorithm's stored weights, under the names and in the shapes that it has today."""

from collections.abc import Container

import torch
from torch import Tensor

Weights = dict[str, Tensor]

_HORIZON = ("cost_rates.", "worst_cost_rate")  # format 1 gave these to every algorithm
_ONE_UNIT = "constraint_values."  # format 1 had one unit for all constraints
# A model may be learned in one run and be the task's own in the next.
_OPTIONAL_PARTS = (
    *("models.dynamics.", "models.cost.", "models.graded"),
    *("state_spread.", "return_spread.", "shaping.fence.", "shaping.hazard."),
)
# Up to format 3 no episodes were screened, no test was made, no run started again, and the noise
# and the horizon kept to their settings.
_ADDED_AFTER_3 = (
    "exploration.log_share",
    "horizon.trust",
    "constraints.least_back_off",
    "constraints.screened",
    "constraints.reach",
    "screened_bound",
    "restarted",
    "failed_tests",
)
_RENAMED = {
    "caution.log_margin": "constraints.log_back_off",
    "caution.log_price": "constraints.log_multiplier",
    "caution.unit.": "constraints.unit.",
    **{f"{old}{it}": f"shaping.{it}" for old in ("", "guidance.") for it in ("fence.", "hazard.")},
}


def renamed(stored: Weights, kept: Container[str] = ()) -> Weights:
    """A subclass may have a part of its own by one of the old names. Those are `kept`."""
    for old, new in _RENAMED.items():
        moved = {key: new + key[len(old) :] for key in _part(stored, old) if key not in kept}
        stored = {moved.get(key, key): value for key, value in stored.items()}
    return stored


def upgraded_weights(stored: Weights, own: Weights) -> Weights:
    """`own` is today's state_dict. It shows which parts the algorithm has, and fills new ones."""
    stored = _with_horizon(stored, own)
    if "state_spread.size" in own:
        stored = _with_optional_parts(renamed(stored, own), own)
    if "constraints.log_back_off" in own and "log_margin" in stored:
        stored = _with_constraint_weights(stored, own)
    stored = _part(own, *_ADDED_AFTER_3) | stored
    if "signal.unit.size" in own:
        stored = _with_signal(stored, own)
    return stored


def _part(weights: Weights, *prefixes: str) -> Weights:
    return {key: value for key, value in weights.items() if key.startswith(prefixes)}


def _without(weights: Weights, *prefixes: str) -> Weights:
    return {key: value for key, value in weights.items() if not key.startswith(prefixes)}


def _with_horizon(stored: Weights, own: Weights) -> Weights:
    places = (
        (place, value)
        for key, value in _part(stored, *_HORIZON).items()
        for place in (key, f"horizon.{key}")
    )
    return _without(stored, *_HORIZON) | {place: value for place, value in places if place in own}


def _with_optional_parts(stored: Weights, own: Weights) -> Weights:
    for part in _OPTIONAL_PARTS:
        if not (_part(own, part) and _part(stored, part)):
            stored = _without(stored, part) | _part(own, part)
    return stored


def _with_constraint_weights(stored: Weights, own: Weights) -> Weights:
    """Format 1 had one back-off for all constraints, and no multiplier."""
    added, count = _part(own, "constraints.", "scouted"), len(own["constraints.log_back_off"])
    for new, old in (("log_back_off", "log_margin"), ("unit.size", f"{_ONE_UNIT}std")):
        added[f"constraints.{new}"] = stored[old].repeat(count)
    return _without(stored, "log_margin", _ONE_UNIT) | added


def _with_signal(stored: Weights, own: Weights) -> Weights:
    added = _part(own, "signal.", "cost_spread.")
    if (unit := stored.get(f"{_ONE_UNIT}std")) is not None:
        added["signal.unit.size"] = unit.repeat(len(own["signal.unit.size"]))
        added["signal.unit.measured"] = torch.tensor(True)
    return added | _without(stored, _ONE_UNIT)
