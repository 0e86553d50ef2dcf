"""A user's ODE as a task.

A row of physics is the state (x, the episode's parameters, and the time if anything depends on
it), then drawn values that are no part of the state, then the sensors' present errors.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._spec import KnownTerms
from epi_lightning.config.schema._tasks import UserTaskConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.integration._flow import Field, Rate, Scales, smooth_slopes
from epi_lightning.systems.integration._integrator import ROUGH_TOLERANCE, Flow, Integrator
from epi_lightning.systems.integration._watch import Watch
from epi_lightning.systems.ode._equations import Equations
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.user._adapter import UserSystem, torch_generator
from epi_lightning.systems.user._declarations import deviations, listed, picks, ranges
from epi_lightning.systems.user._gradients import differentiable, finite
from epi_lightning.systems.user._rows import SAMPLES
from epi_lightning.systems.user._time import Timeline

_SURVEY_EPISODES, _SURVEY_STEPS = 16, 100  # of random controls, which give the plant's scales
_SURVEY_EFFORT = 5000  # steps, after which a hard plant is surveyed no further
_MOST_GUSTS = 16  # draws of a disturbance in one interval


class ODE(UserSystem):
    def __init__(self, config: UserTaskConfig, user: ODESystem) -> None:
        self.config = config
        with self.adopting(user, ODESystem):
            self._build(config)

    def _build(self, config: UserTaskConfig) -> None:
        self._timeline = Timeline(config.clock)
        self._read_controls()
        self.equations = equations = Equations(self)
        self.size, self.finite_horizon = equations.size, "final_cost" in equations
        self._read_state()
        self._gust_rate = 0.0
        self.integrator = Integrator(
            Scales.unknown(self.size), config.max_step or np.inf, controlled=equations.repeatable
        )
        starts = self.start(_SURVEY_EPISODES, np.random.default_rng(0))
        self.constraints = self.measure_constraint(starts).shape[-1]
        self.name_constraints()
        with torch.no_grad(), np.errstate(all="ignore"):
            visited = self._survey(starts)
            self._find_slips(visited)
        self._known = self._find_known_terms(visited)

    def _read_controls(self) -> None:
        sizes = getattr(self.user, "action_sizes", None)
        if not (isinstance(sizes, (list, tuple)) and sizes) or not all(
            isinstance(size, int) and size > 0 for size in sizes
        ):
            raise ConfigError(
                f"{self.label('action_sizes')} must give each agent's number of controls, "
                f"such as (1, 1), not {sizes!r}"
            )
        self.action_sizes = tuple(sizes)
        self._used = np.flatnonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
        self.control_names = self.names("control_names", sum(sizes))
        bounds = self.declared("control_bounds")
        bounds = (-1, 1) if bounds is None else bounds
        low, high = ranges(self.label("control_bounds"), bounds, sum(sizes)).T
        self.control_low, self.control_high = tuple(low.tolist()), tuple(high.tolist())
        self._centre, self._half_range = (high + low) / 2, (high - low) / 2

    def _read_state(self) -> None:
        equations, label = self.equations, self.label
        own = self.names("state_names", self.size) or [f"x[{i}]" for i in range(self.size)]
        names = [*own, *equations.shown]
        views = self._read_views(names)
        self._timed = (
            equations.timed or self.finite_horizon or any(len(names) in it for it in views)
        )
        self.state_names = (*names, *["t"] * self._timed)
        self._time, self._width = len(names), len(self.state_names)
        unshown = range(self._width, self._width + len(equations.unshown))
        self._drawn = [*range(self.size, self._time), *unshown]

        hidden = [self.size + column for column in equations.parameters.hidden]
        seen = [column for column in range(self._width) if column not in hidden]
        views = views or [seen] * len(self.action_sizes)
        if "observe" not in equations:
            self.observation_sizes = tuple(map(len, views))
        # The column after the state holds the zero that pads a short view.
        widest = max(map(len, views))
        self._views = torch.tensor([it + [self._width] * (widest - len(it)) for it in views])

        self._disturbance = deviations(label("disturbances"), self.declared("disturbances"), own)
        noise = deviations(label("sensor_noise"), self.declared("sensor_noise"), names)
        self._noisy = np.flatnonzero(noise)
        self._sensor_noise, self._errors = noise[self._noisy], slice(unshown.stop, None)

    def _read_views(self, names: list[str]) -> list[list[int]]:
        if (sees := self.declared("sees")) is None:
            return []
        label, agents = self.label("sees"), len(self.action_sizes)
        if "observe" in self.equations:
            raise ConfigError(f"{label} and observe both say what agents see: keep one")
        views = [picks(label, it, [*names, "t"]) for it in sees] if listed(sees) else []
        if len(views) != agents or not all(views):
            raise ConfigError(
                f"{label} must list the components that each of the {agents} agents sees, "
                f"such as {[(0,)] * agents}, not {sees!r}"
            )
        return views

    def _survey(self, physics: np.ndarray) -> np.ndarray:
        """Fit the integrator to episodes of random controls, and return the states they visit."""
        rng, clock, count = np.random.default_rng(1), self.config.clock, len(physics)
        intervals = draw_intervals(clock, count, rng).T[:_SURVEY_STEPS]
        u = self._controls(self._random_actions(count, rng))
        visited, attempts, alive = [physics], [], np.ones(count, dtype=bool)
        effort = 0.0
        for dt in intervals:
            change = rng.random((count, 1)) < 0.3
            u = np.where(change, self._controls(self._random_actions(count, rng)), u)
            physics = physics.copy()
            physics[alive], flow = self._flow(physics[alive], u[alive], dt[alive], rng)
            visited.append(physics)
            attempts.append(np.median(flow.attempts))
            effort += flow.attempts.max()
            alive[alive] = ~(flow.diverged | self._flag("terminated", physics[alive]))
            if len(visited) in (2, 8):
                scales = Scales.of(np.stack(visited)[..., : self.size])
                budget = 1000 + 50 * max(attempts) * intervals.max() / intervals[0].mean()
                self.integrator = replace(self.integrator, scales=scales, budget=budget)
            if not alive.any() or effort > _SURVEY_EFFORT:
                break
        states = np.stack(visited)
        scales = Scales.of(states[..., : self.size])
        self.integrator = replace(self.integrator, scales=scales)
        if self._disturbance.any():
            x, field = physics[:, : self.size], self._field(physics, u)
            slopes = smooth_slopes(field, np.arange(count), x, 0 * dt, dt, scales)[..., :-1]
            # How fast a disturbed component relaxes or swings, from products that have no unit.
            loops = np.abs(slopes * slopes.swapaxes(1, 2)).sum(-1)[:, self._disturbance > 0]
            self._gust_rate = float(np.median(np.sqrt(loops.max(-1))))
        return np.concatenate(states)

    def _random_actions(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, (count, len(self.action_sizes) * max(self.action_sizes)))

    def _find_slips(self, visited: np.ndarray) -> None:
        rng = np.random.default_rng(3)
        physics = rng.choice(visited, SAMPLES)
        u = self._controls(self._random_actions(SAMPLES, rng))
        t = physics[:, self._time] if self._timed else np.zeros(SAMPLES)
        samples = physics[:, : self.size], u, physics[:, self._drawn], t
        self.equations.find_slips(*map(torch.from_numpy, samples))

    def _find_known_terms(self, visited: np.ndarray) -> KnownTerms:
        rng = np.random.default_rng(2)
        state = torch.from_numpy(self.state(rng.permutation(visited)[:256]))
        action = torch.from_numpy(self._random_actions(len(state), rng))

        def offered(term: Callable, *inputs: Tensor, constant: bool = False) -> Callable | None:
            return term if differentiable(term, *inputs, constant=constant) else None

        self.require_differentiable_observations(state)
        constraint = offered(self.constraint, state)
        final_cost = partial(self._term, "final_cost")
        return KnownTerms(
            self.observe,
            self.own_constraint if constraint else None,
            # Differentiated by finite differences, so it need not be written in torch.
            self._dynamics if self.equations.repeatable and not self.equations.unshown else None,
            offered(partial(self._term, "l"), state, action, constant=True),
            constraint,
            offered(final_cost, state, constant=True) if self.finite_horizon else None,
        )

    def for_training(self) -> "ODE":
        rough = copy.copy(self)
        rough.integrator = replace(self.integrator, tolerance=ROUGH_TOLERANCE)
        return rough

    def finer(self) -> "ODE":
        fine = copy.copy(self)
        fine.integrator = self.integrator.finer()
        return fine

    def known_terms(self) -> KnownTerms:
        return self._known

    def _term(self, method: str, state: Tensor, action: Tensor | None = None) -> Tensor:
        """A method as a function of states [..., d] and flat actions, on any device."""
        flat, u = state.reshape(-1, state.shape[-1]).cpu(), None
        if action is not None:
            action = action.reshape(-1, action.shape[-1]).cpu()
            u = action[:, self._used] if len(self._used) < action.shape[1] else action
            u = flat.new_tensor(self._centre) + flat.new_tensor(self._half_range) * u
        x, drawn, t = flat, flat[:, :0], None
        if self._width > self.size:
            x, drawn = flat[:, : self.size].contiguous(), flat[:, self.size : self._time]
            t = flat[:, -1]
        for given in (flat, u):
            if given is not None and given.requires_grad:
                given.register_hook(lambda slope: None if slope is None else finite(slope))
        result = self.equations(method, x, u, drawn, t).to(state)
        if method in ("l", "final_cost") and not result.requires_grad and flat.requires_grad:
            result = result + 0 * flat[:, 0].to(state)  # a constant cost, as for least time
        return result.reshape(state.shape[:-1] + result.shape[1:])

    def _dynamics(self, state: Tensor, action: Tensor) -> Tensor:
        rate = self._term("f", state, action)
        if self._width == self.size:
            return rate
        rest = rate.new_zeros(*rate.shape[:-1], self._width - self.size)
        rest[..., -1] = float(self._timed)
        return torch.cat([rate, rest], -1)

    def constraint(self, state: Tensor) -> Tensor:
        return self._term("c", state)

    def observe(self, state: Tensor) -> Tensor:
        if "observe" in self.equations:
            return self._term("observe", state)
        padded = torch.nn.functional.pad(state, (0, 1))
        views = padded.index_select(-1, self._views.flatten().to(state.device))
        return views.unflatten(-1, self._views.shape)

    def state(self, physics: np.ndarray) -> np.ndarray:
        return physics[..., : self._width]

    @torch.no_grad()
    def sense(self, physics: np.ndarray) -> tuple[Tensor, Tensor]:
        measured = self.state(physics).copy()
        state = torch.from_numpy(measured.astype(np.float32))
        if len(self._noisy):
            measured[:, self._noisy] += physics[:, self._errors]
        return state, self.observe(torch.from_numpy(measured)).float()

    def noisy_columns(self) -> slice:
        return slice(self.size)

    @torch.no_grad()
    def _at(self, method: str, physics: np.ndarray) -> np.ndarray:
        x, drawn = physics[:, : self.size].copy(), physics[:, self._drawn]
        t = torch.from_numpy(physics[:, self._time].copy()) if self._timed else None
        result = self.equations(method, torch.from_numpy(x), None, torch.from_numpy(drawn), t)
        return result.detach().numpy().astype(float)

    def _flag(self, method: str, physics: np.ndarray) -> np.ndarray:
        if method not in self.equations:
            return np.zeros(len(physics), dtype=bool)
        return self._at(method, physics) > 0

    def measure_constraint(self, physics: np.ndarray) -> np.ndarray:
        return self._at("c", physics)

    def final_cost(self, physics: np.ndarray) -> np.ndarray:
        return self._at("final_cost", physics)

    def start(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        x, drawn = self.equations.start(episodes, torch_generator(rng))
        physics = np.zeros((episodes, self._errors.start + len(self._noisy)))
        physics[:, : self.size], physics[:, self._drawn] = x.numpy(), drawn.numpy()
        self._draw_sensor_errors(physics, rng)
        return physics

    def _draw_sensor_errors(self, physics: np.ndarray, rng: np.random.Generator) -> None:
        if len(self._noisy):
            shape = len(physics), len(self._noisy)
            physics[:, self._errors] = self._sensor_noise * rng.standard_normal(shape)

    def _controls(self, action: np.ndarray) -> np.ndarray:
        return self._centre + self._half_range * action.reshape(len(action), -1)[:, self._used]

    def _held(
        self, physics: np.ndarray, u: np.ndarray, rows: np.ndarray
    ) -> Callable[[str, np.ndarray, np.ndarray], np.ndarray]:
        """A method's values for the episodes `rows`, at any states and times into the interval."""
        control = torch.from_numpy(u.take(rows, 0))
        drawn = torch.from_numpy(physics[:, self._drawn].take(rows, 0))
        began = physics[rows, self._time] if self.equations.timed else None

        def values(method: str, x: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            t = None if began is None else torch.from_numpy(began + elapsed)
            result = self.equations(method, torch.from_numpy(x), control, drawn, t)
            return (result.detach() if result.requires_grad else result).numpy()

        return values

    def _field(self, physics: np.ndarray, u: np.ndarray, gust: np.ndarray | None = None) -> Field:
        def field(rows: np.ndarray) -> Rate:
            rate = partial(self._held(physics, u, rows), "f")
            return rate if gust is None else lambda x, elapsed: rate(x, elapsed) + gust[rows]

        return field

    def _flow(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Flow]:
        """The physics after `dt`. A disturbance is held through it, at a white noise's mean."""
        gust = None
        if self._disturbance.any():
            gust = self._disturbance * rng.standard_normal((len(dt), self.size))
            gust /= np.sqrt(dt)[:, None]
        flow = self.integrator(self._field(physics, u, gust), physics[:, : self.size], dt)
        after = physics.copy()
        after[:, : self.size] = flow.end
        if self._timed:
            after[:, self._time] = self._timeline.after(physics[:, self._time], dt)
        return after, flow

    @torch.no_grad()
    def flow(self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray) -> Flow:
        """How the integrator fares on an interval."""
        return self._flow(physics, self._controls(action), dt, np.random.default_rng(0))[1]

    def _watch(self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray, flow: Flow) -> Watch:
        def measure(
            rows: np.ndarray, x: np.ndarray, t: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            values = self._held(physics, u, rows)
            return values("l", x, t), values("c", x, t).astype(float, copy=False)

        return Watch(measure, flow.pieces, dt, self.constraints)

    @torch.no_grad()
    def advance(
        self, physics: np.ndarray, action: np.ndarray, dt: np.ndarray, rng: np.random.Generator
    ) -> Outcome:
        u, cost_rate, worst = self._controls(action), np.zeros(len(dt)), []
        diverged = np.zeros(len(dt), dtype=bool)
        # A held disturbance acts as white noise only if it is redrawn before the plant responds.
        parts = min(max(1, math.ceil(2 * self._gust_rate * dt.max())), _MOST_GUSTS)
        for _ in range(parts):
            after, flow = self._flow(physics, u, dt / parts, rng)
            watch = self._watch(physics, u, dt / parts, flow)
            cost_rate += watch.cost_rate / parts
            worst.append(watch.worst)
            physics, diverged = after, diverged | flow.diverged
        self._draw_sensor_errors(physics, rng)
        at_end, failed = self.measure_constraint(physics), self._flag("terminated", physics)
        if "t" in self.equations.methods["c"].roles:
            closing = self._timeline.closing(at_end, self.measure_constraint, physics, self._time)
            worst.append(closing)
        return Outcome(
            physics,
            cost_rate,
            np.maximum.reduce([at_end, *worst]),
            at_end,
            terminated=failed,
            unstable=diverged,
            succeeded=self._flag("succeeded", physics) & ~failed,
        )
