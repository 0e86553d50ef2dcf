"""What a task implements. Physics runs in float64 NumPy, whose small operations are cheap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from epi_lightning._levels import Levels
from epi_lightning._problem import Kind, KnownTerms, Problem, TeamSpec
from epi_lightning.config.schema._tasks import TaskConfig
from epi_lightning.systems.signals._signals import Signals
from epi_lightning.systems.signals._windows import Part


@dataclass
class Outcome:
    """One interval of n episodes."""

    physics: np.ndarray  # [n, physics_dim] at its end
    cost_rate: np.ndarray  # [n], l averaged over it
    constraint: np.ndarray  # [n, constraints], the maximum of c over it
    constraint_at_end: np.ndarray  # [n, constraints]
    terminated: np.ndarray | bool = False  # in failure, unless it `succeeded`
    unstable: np.ndarray | bool = False  # the simulation diverged: not a real transition
    captured: np.ndarray | bool = False
    succeeded: np.ndarray | bool = False
    truncated: np.ndarray | bool = False  # by the task's own limit, as if by the clock
    out_of_bounds: np.ndarray | bool = False  # the action broke its bounds, rate or levels
    final_cost: np.ndarray | float = 0.0  # `Episodes` charges it on the step that ends an episode


@dataclass
class Record:
    """Whole episodes, time first. Entries past an episode's end are not `alive`."""

    physics: np.ndarray  # [steps + 1, n, physics_dim]
    action: np.ndarray  # [steps, n, agents, action_dim]
    dt: np.ndarray  # [steps, n], 0 past the end
    alive: np.ndarray
    cost_rate: np.ndarray
    constraint: np.ndarray  # [steps, n, constraints]
    constraint_at_end: np.ndarray
    terminated: np.ndarray
    unstable: np.ndarray
    captured: np.ndarray
    succeeded: np.ndarray
    truncated: np.ndarray
    final_cost: np.ndarray
    out_of_bounds: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))
    actuators: np.ndarray | None = field(init=False, default=None)  # as in `Scenarios`
    cost: np.ndarray = field(init=False)  # [n], the integral of l, and the final cost
    violated: np.ndarray = field(init=False)  # [steps, n], at any time of the interval

    def __post_init__(self) -> None:
        self.cost = (self.cost_rate * self.dt + self.final_cost).sum(0)
        # Neither a NaN nor a diverged simulation is known to be safe.
        broken = ~(self.constraint <= 0).all(-1)
        self.violated = (broken | self.unstable | self.out_of_bounds) & self.alive

    @property
    def times(self) -> np.ndarray:
        """[steps + 1, n], of each row of `physics`."""
        return np.vstack([np.zeros(self.dt.shape[1]), self.dt.cumsum(0)])


def merged(constraint: np.ndarray, count: int) -> np.ndarray:
    """c [..., constraints] as the `count` of a `Problem`: like agents share theirs."""
    return constraint.reshape(*constraint.shape[:-1], count, -1).max(-1)


class System(ABC):
    """A stateless, batched simulator: `physics` holds all that an episode remembers."""

    config: TaskConfig
    kind: Kind = "built-in"
    action_sizes: tuple[int, ...]
    constraints: int = 1
    score_scale: float = 1.0
    contacts: bool = False
    finite_horizon: bool = False  # whether there is a `final_cost`
    has_goal: bool = False  # whether episodes are meant to end in success
    drawing: str = "panels"  # the kind of picture that shows it, of `rendering/pictures`
    noisy_sensors: bool = False
    # The parts of a held action's time, and the standard normals that disturb each, if those can
    # be drawn beforehand.
    disturbance_draws: tuple[int, int] = (0, 0)
    disturbed: bool = False  # whether chance of its own acts within an episode
    declares_initial_control: bool = False  # which `first_action` then holds
    warnings: tuple[str, ...] = ()  # advice, for `check` to pass on
    training_steps: int | None = None  # where training cuts an episode short
    tick: float | None = None  # intervals are exact only as whole multiples of this
    seeded_starts: bool = False  # a start is a seed: it may be replayed, but not perturbed
    ends_at_decisions: bool = False  # an early end is judged by the state there alone
    time_column: int | None = None  # of physics, if an observation can depend on it
    team: TeamSpec | None = None  # where the agents are alike, and each has one constraint
    signals: Signals | None = None
    part: Part = Part()  # of their data, from which `start` draws
    # As in `Problem`. Where one is empty, `problem_of` fills it.
    constraint_names: tuple[str, ...] = ()
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    control_low: tuple[float, ...] = ()
    control_high: tuple[float, ...] = ()
    control_levels: Levels = ()
    origin: tuple[float, ...] = ()
    observation_sizes: tuple[int, ...] = ()
    free_ends: bool = False
    held_controls: int = 0
    first_action: tuple[float, ...] = ()
    action_rates: tuple[float, ...] = ()
    final_constraints: int = 0
    sensor_noise: tuple[tuple[str, float], ...] = ()

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        """Initial physics."""

    @abstractmethod
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        """Hold `action` [n, agents, action_dim] for `dt` [n]. Only a gain takes it past ±1."""

    @abstractmethod
    def observe(self, state: Tensor) -> Tensor:
        """[..., state_dim] to [..., agents, observation_dim]."""

    @abstractmethod
    def constraint(self, state: Tensor) -> Tensor:
        """[..., state_dim] to [..., constraints]."""

    def receive(self, physics: np.ndarray, action: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The physics once a new `action` has reached the episodes of a mask."""
        return physics

    def padded_controls(self, flat: ArrayLike) -> np.ndarray:
        """[controls, ...] as [agents, action_dim, ...], with 0 where an agent has no control."""
        sizes = np.array(self.action_sizes)
        used = np.arange(sizes.max()) < sizes[:, None]
        padded = np.zeros(used.shape + np.shape(flat)[1:])
        padded[used] = flat
        return padded

    def state(self, physics: np.ndarray) -> np.ndarray:
        """The state x that critics and models see."""
        return physics

    def counted(self, state: np.ndarray) -> np.ndarray:
        """Less its `origin`, as `known_terms` and the networks take it."""
        return state - self.origin[: state.shape[-1]] if self.origin else state

    def sense(self, physics: np.ndarray) -> tuple[Tensor, Tensor]:
        """The float32 state and observations, each less its `origin`."""
        state = torch.from_numpy(self.state(physics).astype(np.float32))
        return state, self.observe(state)

    def own_constraint(self, states: Tensor) -> Tensor:
        """Constraint i at state i: [..., constraints, state_dim] to [..., constraints]."""
        return self.constraint(states).diagonal(dim1=-2, dim2=-1)

    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        return self.constraint(torch.from_numpy(self.state(physics))).numpy()

    def is_safe(self, physics: np.ndarray) -> np.ndarray:
        """For each row, such as a start."""
        return np.asarray((self.measure_constraint(physics) <= 0).all(-1))

    def final_cost(self, physics: np.ndarray) -> np.ndarray:
        """The cost [n] of ending in `physics`. Asked only of a `finite_horizon`."""
        return np.zeros(len(physics))

    def final_constraint(self, physics: np.ndarray) -> np.ndarray:
        """[n, final_constraints]. Until an episode ends they are measured as minus their size."""
        return np.zeros((len(physics), 0))

    def noisy_columns(self) -> slice:
        """The part of `physics` that process noise disturbs."""
        return slice(None)

    def shaken_columns(self, physics: np.ndarray) -> list[int]:
        """Those that `task.noise` moves, if it is set."""
        columns = range(physics.shape[-1])[self.noisy_columns()]
        return list(columns) if self.config.noise.variance else []

    def misread(self, physics: np.ndarray, normals: np.ndarray) -> None:  # noqa: B027
        """Give the sensors, in place, the errors of these standard normals [n, noisy sensors]."""

    def plant(self) -> Any:
        """Its rules as graphs, if it has them: a `Plant` of `systems.kernel`, or None."""
        return None

    @property
    def unresolved(self) -> tuple[str, ...]:
        """What the simulator cannot follow, with the remedy. Any of it withholds a certificate."""
        return ()

    @property
    def untraced(self) -> str | None:
        """Why training runs the user's own code, where it could have run a graph."""
        graph = getattr(self, "graph", None)
        return graph if isinstance(graph, str) else None

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the simulator supposes where the problem is silent. A certificate states these."""
        said = []
        if self.config.delay_range[1] and not self.declares_initial_control:
            said.append("No initial_control is declared, so the first control acts from the start.")
        if self.config.noise.variance:
            said.append("task.noise moves the state at decisions only, and not between them.")
        if self.signals:
            said += self.signals.assumptions(self.config.clock)
        return tuple(said)

    @property
    def takes_whole_steps(self) -> bool:
        """Whether an interval can be cut only at multiples of `tick`."""
        return self.seeded_starts

    def for_training(self) -> "System":
        """The same task, simulated no more exactly than learning needs."""
        return self

    def for_validation(self) -> "System":
        """The same task, for the evaluations that a run makes as it goes."""
        return self

    def held_out(self, runs: int = 1, numbers: range = range(0)) -> Self:
        """The same task, whose episodes read the data that training never sees, as in `Part`."""
        return self.altered(part=Part(True, runs, numbers)) if self.signals else self

    def independent_windows(self, runs: int = 1) -> int | None:
        """Of held-out data, for episodes of so many clocks. None where no data is a mere sample."""
        each = self.signals.windows(self.config.clock) if self.signals else []
        return min((it.count_new(runs) for it in each if it.is_a_sample), default=None)

    def held_out_windows(self, runs: int = 1) -> int:
        """With those that repeat others. So many of a test's episodes are dealt one."""
        each = self.signals.windows(self.config.clock) if self.signals else []
        return max((len(it.apart(runs)) for it in each if it.is_a_sample), default=0)

    def finer(self) -> "System":
        """The same task, integrated and sampled far more closely, to check the simulator by."""
        return self

    def altered(self, **members: Any) -> Self:
        """The same simulator with other members. `copy.copy` would build some systems anew."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **members)
        return other

    def known_terms(self) -> KnownTerms:
        return KnownTerms(self.observe, self.own_constraint, constraint=self.constraint)

    def as_learned(self, whole: Problem) -> Problem:
        """What a learner sees of the task: all of it, unless its agents are alike."""
        return whole

    def penalty(self, constraint: np.ndarray) -> np.ndarray:
        """The paper's charge for the constraints [..., constraints] that are violated."""
        return self.config.penalty * (constraint > 0).sum(-1)

    def failures(self, record: Record) -> np.ndarray:
        """[n], which episodes ended early in failure."""
        return (record.terminated & ~record.succeeded).any(0)

    def metrics(self, record: Record) -> dict[str, float]:
        """Metrics beyond those that every task reports."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release whatever the simulator holds."""

    @property
    def batch_steps(self) -> int:
        """Decisions in an episode of training."""
        steps = self.config.clock.episode_steps
        return min(steps, self.training_steps or steps)
