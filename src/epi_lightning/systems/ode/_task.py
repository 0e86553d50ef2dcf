"""A user's ODE as a task."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from epi_lightning._problem import Kind, KnownTerms
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._system import Outcome, System
from epi_lightning.systems.integration._flow import Scales
from epi_lightning.systems.integration._integrator import ROUGH_TOLERANCE, Flow, Integrator
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.ode._layout import Layout
from epi_lightning.systems.ode._origin import counted_from, measured_origin
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.ode._rows import Rows
from epi_lightning.systems.ode._simulator import Simulator
from epi_lightning.systems.ode._survey import survey
from epi_lightning.systems.signals._signals import Signals
from epi_lightning.systems.user._code import adopting
from epi_lightning.systems.user._gradients import (
    differentiable,
    moves_in_jumps,
    require_differentiable,
)
from epi_lightning.systems.user._margin import margin_of
from epi_lightning.systems.user._method import PROBES
from epi_lightning.systems.user._parameters import torch_generator
from epi_lightning.systems.user._purity import SAMPLES
from epi_lightning.systems.user._time import Timeline

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._plant import Plant
    from epi_lightning.systems.ode._graph import Graph

_SURVEY_EPISODES = 16
_HOPELESS = 4.0  # times as far outside a constraint as the starts are inside
_KEPT_ROWS = 256  # of the survey, on which gradients and the graph are tested


class ODE(System):
    """It runs the user's own code. `plant`, `for_training` and `for_validation` run the graph."""

    kind: Kind = "ode"
    ends_at_decisions = True
    integrated = True  # whether it has a `simulator`
    public: type = ODESystem
    config: UserTaskConfig
    signals: Signals

    def __init__(self, config: UserTaskConfig, user: ODESystem) -> None:
        self.config, self.user = config, user
        self._plants: dict[int, Plant | None] = {}  # which its copies share
        with adopting(user, self.public):
            self.equations = equations = self._read_equations()
            self.signals = equations.signals
            equations.probe_starts(self._signals_at_start(PROBES, np.random.default_rng(0))[0])
            self.controls, self.layout = equations.controls, Layout(equations)
            self.rows = Rows(equations, self.layout, self.controls)
            self._describe()
            self._survey()

    def _read_equations(self) -> Equations:
        return Equations(self.user)

    def _describe(self) -> None:
        controls, layout, equations = self.controls, self.layout, self.equations
        self.action_sizes = controls.sizes
        self.control_names, self.state_names = controls.names, layout.names
        self.control_low = tuple(controls.low.tolist())
        self.control_high = tuple(controls.high.tolist())
        self.control_levels = controls.levels if any(controls.levels) else ()
        self.constraint_names = (*equations.constraint_names("c", "c"), *equations.final_names)
        self.constraints = len(self.constraint_names)
        self.final_constraints = len(equations.final_names)
        self.size, self.held_controls, self.time_column = layout.size, layout.held, layout.time
        self.finite_horizon, self.noisy_sensors = self.equations.has_an_end, len(layout.noisy) > 0
        noisy = [layout.names[column] for column in layout.noisy]
        self.sensor_noise = tuple(zip(noisy, layout.sensor_noise.tolist(), strict=True))
        self.observation_sizes = layout.view_sizes
        if "observe" in equations.methods:
            self.observation_sizes = tuple(equations.widths["observe"].values())
        if controls.rates is not None:
            self.action_rates = tuple(
                (controls.rates / controls.half_range[:, None]).ravel().tolist()
            )
        self.has_goal = "succeeded" in equations
        self.disturbed = bool(layout.disturbance.any())
        self.declares_initial_control = equations.declared("initial_control") is not None
        if self.declares_initial_control or self.action_rates or self.equations.takes("u_prev"):
            self.first_action = tuple(
                ((controls.first - controls.centre) / controls.half_range).tolist()
            )

    def _survey(self) -> None:
        starts = self.start(_SURVEY_EPISODES, np.random.default_rng(0))
        with torch.no_grad(), np.errstate(all="ignore"):
            visited = self._explore(starts, self.constraints - self.final_constraints)
            rng = np.random.default_rng(3)
            samples = rng.choice(visited, SAMPLES), self.controls.random(SAMPLES, rng)
            self.equations.require_pure(self.rows.given(*map(torch.from_numpy, samples)))
        rng = np.random.default_rng(2)
        self.visited = rng.permutation(visited)[:_KEPT_ROWS]
        self._known = self._find_known_terms(rng)
        self._set_origin()

    def _set_origin(self) -> None:
        """A stored run gives its own, since its networks were fitted to that."""
        state, seen = self.state(self.visited), self._seen(self.visited)
        samples, origin = np.c_[state, seen.reshape(len(seen), -1)], self.config.origin
        if origin is None or len(origin) not in (0, samples.shape[1]):
            origin = measured_origin(samples).tolist()
        if any(origin):
            self.origin = tuple(origin)
            self.layout.seen_origin = np.reshape(origin[state.shape[1] :], seen.shape[1:])

    def _explore(self, starts: np.ndarray, constraints: int) -> np.ndarray:
        """The rows that random controls visit. The simulator is fitted to them."""
        longest, controlled = self.config.max_step or np.inf, self.equations.repeatable
        integrator = Integrator(Scales.unknown(self.size), longest, controlled=controlled)
        simulator = Simulator(self.rows, Timeline(self.config.clock), integrator, constraints)
        self.simulator, visited = survey(simulator, starts, self.config.clock)
        self.disturbance_draws = self.simulator.disturbance_draws
        return visited

    def _carry(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        return self.simulator.advance(physics, u, dt, rng)

    def _decisions(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Visited states, and random actions. A table in time may stop before the clock's end."""
        state = torch.from_numpy(self.state(self.visited))
        if time := self.layout.time:
            state = state[state[:, time] != Timeline(self.config.clock).end]
        return state, torch.from_numpy(self.controls.random_actions(len(state), rng))

    def _differentiable(
        self, term: Callable, state: Tensor, *more: Tensor, constant: bool = False
    ) -> bool:
        """If only at fixed times. No control moves the time, and a tariff jumps each hour."""
        time = self.layout.time or 0

        def at_fixed_times(x: Tensor, *rest: Tensor) -> Tensor:
            return term(state.where(torch.arange(x.shape[1]) == time, x), *rest)

        forms = [term, at_fixed_times] if time else [term]
        return any(differentiable(it, state, *more, constant=constant) for it in forms)

    def _find_known_terms(self, rng: np.random.Generator) -> KnownTerms:
        (state, action), term = self._decisions(rng), self.rows.term

        def offered(term: Callable, *inputs: Tensor, constant: bool = False) -> Callable | None:
            return term if self._differentiable(term, *inputs, constant=constant) else None

        require_differentiable(self.equations.label("observe"), self.observe, state)
        constraint, final_cost = offered(self.constraint, state), None
        if "final_cost" in self.equations:
            final_cost = offered(partial(term, "final_cost"), state, constant=True)
        # f can be differenced, so it need not be written in torch.
        f = self.rows.rate if self.equations.repeatable and not self.equations.unshown else None
        l = offered(partial(term, "l"), state, action, constant=True)
        return KnownTerms(
            self.observe,
            self.own_constraint if constraint else None,
            f if f and self._has_slopes("f", state, action) else None,
            l if l and self._has_slopes("l", state, action) else None,
            constraint,
            final_cost if "final_cost" in self.equations or not self.finite_horizon else _no_cost,
            goal=margin_of(partial(term, "succeeded"), state) if self.has_goal else None,
        )

    def _has_slopes(self, method: str, state: Tensor, action: Tensor) -> bool:
        """In every control that it depends on. If not, a learner must fit a smooth stand-in."""
        controls, term = self.controls, partial(self.rows.term, method)
        single = bool(self.equations.single_precision)
        jumping = [
            index
            for index, column in enumerate(controls.used.tolist())
            if moves_in_jumps(term, state, action, column, single)
        ]
        for index in (it for it in jumping if not controls.levels[it]):
            name = controls.names[index] if controls.names else index
            self.warnings += (
                f"{self.equations.label(method)} has no slope in control {name!r}, as where that "
                f"is rounded, so {method} must be learned. If the control takes only a few values, "
                f"declare them, as in control_levels = {{{name!r}: (0, 1)}}, and do not round it.",
            )
        return not jumping

    @property
    def unresolved(self) -> tuple[str, ...]:
        return super().unresolved + (self.simulator.unresolved if self.integrated else ())

    @property
    def assumptions(self) -> tuple[str, ...]:
        return super().assumptions + (self.simulator.assumptions if self.integrated else ())

    @property
    def graph(self) -> "Graph | str":
        """The equations as a graph, or else what prevents one, or what training found wrong."""
        return self._graph if isinstance(self._graph, str) else self._graph.refusal or self._graph

    @cached_property
    def _graph(self) -> "Graph | str":
        # CasADi and Numba are slow to import, and most verbs need neither.
        from epi_lightning.systems.graph._trace import Untraceable
        from epi_lightning.systems.ode._graph import Graph

        try:
            with torch.inference_mode(False), np.errstate(all="ignore"):
                return Graph(self.rows, self.visited, self.config.clock)
        except Untraceable as refusal:
            return str(refusal)

    def plant(self) -> "Plant | None":
        if isinstance(graph := self.graph, str):
            return None
        from epi_lightning.systems.graph._trace import Untraceable

        if (
            steps := self.simulator.integrator.least_steps if self.integrated else 0
        ) not in self._plants:
            self._plants[steps] = None
            with suppress(Untraceable), torch.inference_mode(False), np.errstate(all="ignore"):
                self._plants[steps] = self._trace_plant(graph)
        return self._plants[steps]

    def _trace_plant(self, graph: "Graph") -> "Plant":
        from epi_lightning.systems.ode._plant import TracedODE

        return TracedODE(graph, self.simulator, self.config.clock.mean_interval)

    def with_integrator(self, integrator: Integrator) -> "ODE":
        other = copy.copy(self)
        other.simulator = replace(self.simulator, integrator=integrator, graph=None)
        return other

    def traced(self, tolerance: float) -> "ODE":
        """The same task, on its graph if it has one."""
        graph = self.graph
        other = self.with_integrator(replace(self.simulator.integrator, tolerance=tolerance))
        if not isinstance(graph, str):
            fast = graph.integrator(other.simulator.integrator)
            at_start = self.rows.at("c", self.start(_SURVEY_EPISODES, np.random.default_rng(0)))
            hopeless = _HOPELESS * np.abs(at_start).max(0)
            other.simulator = replace(other.simulator, graph=fast, hopeless=hopeless)
            other._known = graph.known_terms(self._known)
            rng, count = np.random.default_rng(3), len(self.visited)
            u, dt = self.controls.random(count, rng), draw_intervals(self.config.clock, count, rng)
            fast.first_step = np.median(other.simulator.traced(self.visited, u, dt[:, 0]).next_step)
        return other

    @cached_property
    def _rough(self) -> "ODE":
        rough = self.traced(ROUGH_TOLERANCE)
        vars(rough)["_rough"] = rough
        return rough

    def for_training(self) -> "ODE":
        return self._rough

    def for_validation(self) -> "ODE":
        return self._rough

    def finer(self) -> "ODE":
        return self.with_integrator(self.simulator.integrator.finer())

    def known_terms(self) -> KnownTerms:
        if not self.origin:
            return self._known
        origin = np.array(self.origin[: self.layout.width])
        return counted_from(self._known, origin, self.layout.seen_origin)

    def constraint(self, state: Tensor) -> Tensor:
        methods = ("c", "final_constraint")[: 1 + bool(self.final_constraints)]
        return torch.cat([self.rows.term(method, state) for method in methods], -1)

    def observe(self, state: Tensor) -> Tensor:
        if "observe" in self.equations:
            return self.rows.term("observe", state)
        views = torch.from_numpy(self.layout.views).to(state.device)
        padded = torch.nn.functional.pad(state, (0, 1))
        return padded.index_select(-1, views.flatten()).unflatten(-1, views.shape)

    def state(self, physics: np.ndarray) -> np.ndarray:
        return physics[..., : self.layout.width]

    def sense(self, physics: np.ndarray) -> tuple[Tensor, Tensor]:
        parts = self.counted(self.state(physics)), self._seen(physics) - self.layout.seen_origin
        state, seen = (torch.from_numpy(it.astype(np.float32)) for it in parts)
        return state, seen

    @torch.no_grad()
    def _seen(self, physics: np.ndarray) -> np.ndarray:
        """[n, agents, size] in float64, with the sensors' errors."""
        measured, layout = self.state(physics), self.layout
        if self.noisy_sensors:
            measured = measured.copy()
            measured[:, layout.noisy] += physics[:, layout.known :]
        if "observe" in self.equations:
            return self.observe(torch.from_numpy(measured.copy())).numpy()
        padded = np.zeros((len(measured), layout.width + 1))
        padded[:, :-1] = measured
        return padded.take(layout.views, 1)

    def noisy_columns(self) -> slice:
        return slice(self.size)

    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        return self._with_finals(self.rows.at("c", physics), physics)

    def _with_finals(self, c: np.ndarray, physics: np.ndarray) -> np.ndarray:
        if not self.final_constraints:
            return c
        return np.c_[c, -np.abs(np.nan_to_num(self.final_constraint(physics)))]

    def final_constraint(self, physics: np.ndarray) -> np.ndarray:
        return self.rows.at("final_constraint", physics)

    def final_cost(self, physics: np.ndarray) -> np.ndarray:
        if "final_cost" not in self.equations:
            return np.zeros(len(physics))
        return self.rows.at("final_cost", physics)

    def _signals_at_start(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
        """What they show, and their cursor."""
        rows = self.signals.start(count, rng, self.config.clock, self.part)
        return torch.from_numpy(rows[:, self.signals.shown]), rows[:, self.signals.cursor]

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        layout, (shown, cursor) = self.layout, self._signals_at_start(episodes, rng)
        x, drawn = self.equations.start(episodes, torch_generator(rng), shown)
        physics = np.zeros((episodes, layout.known + len(layout.noisy)))
        physics[:, self.signals.cursor] = cursor
        physics[:, : self.size], physics[:, layout.drawn] = x.numpy(), drawn.numpy()
        physics[:, layout.acting.start : layout.width] = np.resize(self.controls.first, layout.held)
        self._draw_sensor_errors(physics, rng)
        return physics

    def _draw_sensor_errors(self, physics: np.ndarray, rng: np.random.Generator) -> None:
        if self.noisy_sensors:
            self.misread(physics, rng.standard_normal((len(physics), len(self.sensor_noise))))

    def misread(self, physics: np.ndarray, normals: np.ndarray) -> None:
        physics[:, self.layout.known :] = self.layout.sensor_noise * normals

    def receive(self, physics: np.ndarray, action: np.ndarray, which: np.ndarray) -> np.ndarray:
        if not self.held_controls:
            return physics
        return self.layout.receiving(physics.copy(), self.controls.of(action), which)

    @torch.no_grad()
    def flow(self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray) -> Flow:
        """How the integrator fares on an interval."""
        return self.simulator.flow(physics, self.controls.of(action), dt, np.random.default_rng(0))[
            1
        ]

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        u = self.controls.of(action)
        if self.held_controls:
            physics = physics.copy()
            physics[:, self.layout.acting] = u
        outcome = self._carry(physics, u, dt, rng)
        self._draw_sensor_errors(reached := outcome.physics, rng)
        if finals := self.final_constraints:
            outcome.constraint_at_end = self._with_finals(outcome.constraint_at_end, reached)
            outcome.constraint = np.c_[outcome.constraint, outcome.constraint_at_end[:, -finals:]]
        outcome.terminated = self.rows.flag("terminated", reached)
        outcome.succeeded = self.rows.flag("succeeded", reached) & ~outcome.terminated
        return outcome


def _no_cost(state: Tensor) -> Tensor:
    return 0 * state[..., 0]
