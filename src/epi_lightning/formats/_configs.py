"""What a stored run needs of the settings that were added after it."""

from collections.abc import Collection
from typing import Any

# By the last config version that lacked them: dotted keys, and the values under which a run of
# that version behaves as it did. A key that a run's algorithm or task does not have is skipped.
ADDED_AFTER: dict[int, dict[str, Any]] = {
    1: {
        "algorithm.final_step": 1.0,
        "algorithm.price_rate": 0.0,
        "algorithm.tail_weight": 0.0,
        "algorithm.hard_share": 0.0,
        "algorithm.scout": False,
    },
    2: {
        "algorithm.action_decay": 0.0,
        "algorithm.effort_weight": 0.0,
        "algorithm.fence_weight": 0.0,
        "algorithm.hazard_weight": 0.0,
        "algorithm.hold_margin": 0.0,
        "algorithm.graded": False,
        "algorithm.graded_weight": 0.0,
        "algorithm.constraint_margin": 0.0,
        "algorithm.constraint_horizon": None,
        "algorithm.own_constraints": True,
    },
    3: {
        "task.origin": [],
        "task.fmu_with_events": "co_simulation",
        "algorithm.momentum": 0.0,
        "algorithm.critics_lead": False,
    },
}

_REMOVED_AFTER_3 = {
    "trainer": ("benchmark", "inference_mode", "sync_batchnorm"),
    "algorithm": ("search_share",),
}

# Only a resolved config has all of these. A user's own file gets today's defaults.
_RESOLVED = {"seed", "run_dir", "init_from", "max_faults", "rank_timeout", "torch_threads"}


def is_resolved(top_level_keys: Collection[str]) -> bool:
    """Whether a run or `--print_config` wrote this config, with every key in it."""
    return _RESOLVED.issubset(top_level_keys)


def holds_idle_task_keys(version: int, top_level_keys: Collection[str]) -> bool:
    """Up to version 3, a resolved config also held the keys that its task never read."""
    return version <= 3 and is_resolved(top_level_keys)


def removed_keys(section: str, version: int, top_level_keys: Collection[str]) -> tuple[str, ...]:
    """Those that a stored run may still hold. In a user's own file they are errors."""
    return _REMOVED_AFTER_3.get(section, ()) if version <= 3 and is_resolved(top_level_keys) else ()


def earlier_defaults(
    version: int, top_level_keys: Collection[str], keys: Collection[str]
) -> dict[str, Any]:
    """Of the run's dotted `keys`. There are none if another algorithm has replaced its own."""
    values: dict[str, Any] = {}
    if is_resolved(top_level_keys) and "algorithm" in top_level_keys:
        for last in sorted(ADDED_AFTER, reverse=True):
            values |= ADDED_AFTER[last] if version <= last else {}
    return {key: value for key, value in values.items() if key in keys}
