"""How far a run has come."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class RunState:
    """Stored in checkpoints. Counts are over all ranks."""

    iteration: int = 0
    frames: int = 0  # environment steps: TensorBoard's axis
    skipped_iterations: int = 0
    faults_in_a_row: int = 0
    unstable_episodes: int = 0
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0
    best: list[float] | None = None  # violation rate, then cost
    history: list[dict[str, Any]] = field(default_factory=list)  # one row an evaluation
