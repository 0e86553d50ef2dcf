"""The one description of a problem, and the functions of it that an algorithm may call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from epi_lightning._levels import Levels

EMPTY_SLOT = -1  # in place of a body's index

Kind = Literal["built-in", "ode", "discrete", "fmu", "mujoco", "environment", "team"]


@dataclass(frozen=True)
class TeamSpec:
    """Of a team of like agents, whose `Problem` is one agent's, whatever the team's size.

    Its state is its own body and then the body in each slot. A body begins with its position.
    Its observation ends in the slots: a positive mark, the offset to the body, and anything else.
    """

    body_size: int
    dimensions: int  # of a position
    slots: int
    slot_size: int
    sensing_radius: float
    sized: bool  # whether a body ends in its radius, which is then its slot's mark


@dataclass(frozen=True)
class Problem:
    """The facts of a problem, which `problem_of` reads from its built system.

    The recipe, the learner and every verb take them from here. Checkpoints store them, so that a
    policy loads without its task.
    Checkpoints of format 1 end at `differentiable_constraint`, and get the later defaults.
    """

    state_dim: int
    observation_dim: int
    action_sizes: tuple[int, ...]
    constraints: int
    mean_dt: float
    differentiable_constraint: bool = True
    steps: int = 0  # decisions in an episode
    constraint_names: tuple[str, ...] = ()
    state_names: tuple[str, ...] = ()
    # Flat over agents, without padding. An action of -1 is `control_low`, and 1 is `control_high`.
    control_names: tuple[str, ...] = ()
    control_low: tuple[float, ...] = ()
    control_high: tuple[float, ...] = ()
    observation_sizes: tuple[int, ...] = ()  # before they are padded with zeros
    contacts: bool = False
    finite_horizon: bool = False  # a final cost makes the clock's end a real end
    observation_names: tuple[str, ...] = ()  # flat and padded; only checkpoints have them
    offers_dynamics: bool = False  # whether `KnownTerms` has f
    offers_cost: bool = False
    discrete: bool = False  # f is the mean rate of one whole step, and l is taken at its start
    free_ends: bool = False  # no early end is charged: the cost alone says what each is worth
    team: TeamSpec | None = None
    installed: bool = False  # whether a delay, a gain, the clock or a sensor's error is hidden
    announced: bool = True  # whether a policy's `dt` is the coming interval, or the last one
    # The state's last columns: the acting controls and perhaps the previous ones, in their units.
    held_controls: int = 0
    # Flat, in actions. `first_action` is what acted before an episode, where a policy must know.
    first_action: tuple[float, ...] = ()
    action_rates: tuple[float, ...] = ()  # each one's fastest fall and rise, in a second
    final_constraints: int = 0  # the last of the constraints, which hold only where episodes end
    sensor_noise: tuple[tuple[str, float], ...] = ()  # each noisy state's name and deviation
    initial_action: tuple[float, ...] = ()  # a declared `initial_control`, flat
    kind: Kind | None = None  # checkpoints before format 4 do not say
    disturbed: bool = False  # by declared disturbances, or by `task.noise`
    endless: bool = False
    # Each one's name, its column of the state, its `every` (0 for `Steps`) and its preview.
    signals: tuple[tuple[str, int, float, int], ...] = ()
    origin: tuple[float, ...] = ()  # as `task.origin`. Learners and policies count from it.
    control_levels: Levels = ()  # empty unless some control has any
    guarded: bool = False  # its policy is a filter for the controller of `task.guard`

    @property
    def agents(self) -> int:
        return len(self.action_sizes)

    @property
    def action_dim(self) -> int:
        """Agents with fewer controls than this are padded with zeros."""
        return max(self.action_sizes)

    @property
    def joint_action_dim(self) -> int:
        return self.agents * self.action_dim

    @property
    def input_origin(self) -> np.ndarray:
        """[agents, observation_dim]."""
        return np.resize(self.origin[self.state_dim :] or 0.0, (self.agents, self.observation_dim))

    @property
    def signal_columns(self) -> list[int]:
        """Of the state, with their previews. Nothing that a policy does moves them."""
        return [at + lead for _, at, _, preview in self.signals for lead in range(1 + preview)]

    @property
    def charges_switching(self) -> bool:
        """Whether some control has levels, and a method reads the previous control."""
        return bool(self.control_levels) and self.held_controls > sum(self.action_sizes)

    @property
    def has_equations(self) -> bool:
        """Whether its cost and constraints have them, and it is no robot with contacts or team."""
        smooth = not (self.contacts or self.team)
        return self.offers_cost and self.differentiable_constraint and smooth

    @property
    def is_black_box(self) -> bool:
        """Whether it is an existing environment, and no MuJoCo robot with contacts."""
        return self.kind == "environment" and not self.contacts

    @property
    def gives_only_rewards(self) -> bool:
        """Whether its cost has no equation, and it is neither a robot with contacts nor a team."""
        return not (self.offers_cost or self.contacts or self.team)


class Slopes(NamedTuple):
    """A Jacobian's entries that can differ from zero."""

    rows: np.ndarray  # [entries]
    columns: np.ndarray
    values: Tensor  # [..., entries]


class SparseConstraint(NamedTuple):
    """Each constraint as a function of its own copy of the state's components that it reads."""

    rows: np.ndarray  # [entries], the constraint
    columns: np.ndarray  # the component
    function: Callable[[Tensor], Tensor]  # [..., entries] -> [..., constraints]


@dataclass(frozen=True)
class KnownTerms:
    """A task's differentiable functions of the state; None where it offers none."""

    observe: Callable[[Tensor], Tensor] | None = None  # [..., d] -> [..., agents, obs]
    # Constraint i at state i: [..., constraints, d] -> [..., constraints]
    own_constraint: Callable[[Tensor], Tensor] | None = None
    dynamics: Callable[[Tensor, Tensor], Tensor] | None = None  # f(x, u), u flat
    cost: Callable[[Tensor, Tensor], Tensor] | None = None  # l(x, u), u flat
    constraint: Callable[[Tensor], Tensor] | None = None  # [..., d] -> [..., constraints]
    final_cost: Callable[[Tensor], Tensor] | None = None  # [..., d] -> [...]
    slopes: Callable[[Tensor, Tensor], Slopes | None] | None = None  # exact, of f in (x, u)
    # (x, u, h [..., 1]) to the state after one Runge-Kutta step, faster than through `dynamics`.
    step: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    sparse_constraint: Callable[[], SparseConstraint | None] | None = None
    goal: Callable[[Tensor], Tensor] | None = None  # [n, d] -> [n], how far from success


@dataclass(frozen=True)
class Scenarios:
    """Episodes before they are run: all that is drawn for each, and its clock."""

    physics: np.ndarray  # [n, physics_dim]
    intervals: np.ndarray  # [n, steps]
    # Where each delay and gain lies in its range. Without this they are drawn as episodes begin.
    actuators: np.ndarray | None = None
    # [n, steps, size]: each interval's standard normals. Without this they are drawn on the way.
    noise: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.physics)

    def __getitem__(self, rows: np.ndarray | slice) -> "Scenarios":
        return Scenarios(*(None if it is None else it[rows] for it in vars(self).values()))  # type: ignore[arg-type]

    def cut(self, steps: int) -> "Scenarios":
        noise = None if self.noise is None else self.noise[:, :steps]
        return Scenarios(self.physics, self.intervals[:, :steps], self.actuators, noise)

    @staticmethod
    def join(*parts: "Scenarios") -> "Scenarios":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Scenarios(
            *(None if any(it is None for it in each) else np.concatenate(each) for each in columns)  # type: ignore[arg-type]
        )
