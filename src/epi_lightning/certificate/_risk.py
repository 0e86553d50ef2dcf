"""The risk that a run is held to, and how its confidence is spent over its tests."""

import math

from epi_lightning.certificate._bound import Plan, episodes_needed
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.systems.controllers._controller import UserController, guarded_controller
from epi_lightning.systems.core._system import System

CONFIDENCE = 0.95
RISK = 1e-3  # where episodes are costly
_OF_A_GRAPH, _OF_THE_PAPER = 1e-5, 1e-4
_DECISIONS = 30_000_000  # of a team's single agents, in a few CPU minutes
_FIRST_STREAM = 2**32  # of a run's own tests, which `verify` never reaches


def affordable_episodes(team: System) -> int:
    return max(1, _DECISIONS // (team.constraints * team.config.clock.episode_steps))


def risk_of(config: RunConfig, system: System, controller: UserController | None = None) -> float:
    """By default, what a test of about a CPU minute or less can show."""
    if config.risk:
        return config.risk
    if system.team:
        return min(
            0.5, max(RISK, float(f"{-math.log(1 - CONFIDENCE) / affordable_episodes(system):.0e}"))
        )
    controller = controller or guarded_controller(system)
    if not system.plant() or (controller and not controller.is_batched):
        return RISK
    return _OF_THE_PAPER if system.kind == "built-in" else _OF_A_GRAPH


def planned_test(risk: float, seed: int, earlier: int, is_alone: bool) -> Plan:
    """After so many `earlier` ones. Each may err half as often as the last, so that all together
    err no more often than one that `is_alone`."""
    level = CONFIDENCE if is_alone else 1 - (1 - CONFIDENCE) / 2 ** min(earlier + 1, 40)
    return Plan(
        risk, CONFIDENCE, episodes_needed(risk, level), seed, 1, level, _FIRST_STREAM + earlier
    )
