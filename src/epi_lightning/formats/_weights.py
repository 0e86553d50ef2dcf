"""An algorithm's stored weights, under the names and in the shapes that it has today."""

import torch
from torch import Tensor

Weights = dict[str, Tensor]

_HORIZON = ("cost_rates.", "worst_cost_rate")  # format 1 gave these to every algorithm
_ONE_UNIT = "constraint_values."  # format 1 had one unit for all constraints
# A model may be learned in one run and be the task's own in the next.
_OPTIONAL_PARTS = (
    *("models.dynamics.", "models.cost.", "models.graded"),
    *("state_spread.", "return_spread.", "guidance.fence.", "guidance.hazard."),
)
_GUIDANCE = ("fence.", "hazard.")  # once parts of the algorithm itself


def upgraded_weights(stored: Weights, own: Weights) -> Weights:
    """`own` is today's state_dict. It shows which parts the algorithm has, and fills new ones."""
    stored = _with_horizon(stored, own)
    if "state_spread.size" in own:
        stored = _with_optional_parts(_with_guidance(stored, own), own)
    if "caution.log_margin" in own and "log_margin" in stored:
        stored = _with_caution(stored, own)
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


def _with_guidance(stored: Weights, own: Weights) -> Weights:
    """A subclass may have a part of its own by one of these names."""
    moved = [key for key in _part(stored, *_GUIDANCE) if key not in own]
    return {f"guidance.{key}" if key in moved else key: it for key, it in stored.items()}


def _with_optional_parts(stored: Weights, own: Weights) -> Weights:
    for part in _OPTIONAL_PARTS:
        if not (_part(own, part) and _part(stored, part)):
            stored = _without(stored, part) | _part(own, part)
    return stored


def _with_caution(stored: Weights, own: Weights) -> Weights:
    """Format 1 had one margin for all constraints, and no price."""
    added, constraints = _part(own, "caution.", "scouted"), len(own["caution.log_margin"])
    for new, old in (("log_margin", "log_margin"), ("unit.size", f"{_ONE_UNIT}std")):
        added[f"caution.{new}"] = stored[old].repeat(constraints)
    return _without(stored, "log_margin", _ONE_UNIT) | added


def _with_signal(stored: Weights, own: Weights) -> Weights:
    added = _part(own, "signal.", "cost_spread.")
    if (unit := stored.get(f"{_ONE_UNIT}std")) is not None:
        added["signal.unit.size"] = unit.repeat(len(own["signal.unit.size"]))
        added["signal.unit.measured"] = torch.tensor(True)
    return added | _without(stored, _ONE_UNIT)
