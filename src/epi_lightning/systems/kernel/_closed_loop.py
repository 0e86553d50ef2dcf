"""Whole episodes in one program: sensors, actors, actuators and the plant, as in `Episodes`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epi_lightning._actors import Actors, Architecture
from epi_lightning._numerics import LARGEST
from epi_lightning.systems.core._actuators import SIMULTANEOUS
from epi_lightning.systems.kernel._decision import Decision
from epi_lightning.systems.kernel._layers import packed
from epi_lightning.systems.kernel._plant import Piece, Plant
from epi_lightning.systems.kernel._program import Program
from epi_lightning.systems.kernel._vectors import LANES

Decide = Callable[[int, np.ndarray], np.ndarray]  # from a step's number and physics to its actions


@dataclass(frozen=True)
class Shape:
    """All that the machine code depends on, beside the plant's graphs."""

    architecture: Architecture | None  # None where Python decides, between calls
    action_sizes: tuple[int, ...]
    width: int  # of a row of physics
    sensors: int  # that are noisy
    shaken: tuple[int, ...]  # the columns that `task.noise` moves
    lags: int  # the decisions whose actions may act in one interval; 0 with ideal actuators
    disturbance_draws: tuple[int, int]
    stiff: bool


class ClosedLoop:
    """Its inputs and results are named arrays, with the episodes last.

    Inputs: `physics`, and for each step `dt` and `given_dt`. Where they apply: `memory`, `delay`,
    `gain`, `zero`, `initial` and `waits_at_first`, as in `Actuators`; and for each step `time`,
    the normals of `sensors` and `disturbances`, and what is added to the state (`shakes`), to the
    observation (`misreading`) and to the action (`exploration`). `signals` has their `changes`.
    `sizes` lists the results. An episode that is `unstable` here may be one that only the general
    integrator can follow.
    """

    def __init__(self, plant: Plant, shape: Shape) -> None:
        self.program = program = Program()
        self._plant, self._shape = plant, shape
        self.sizes: dict[str, tuple[bool, int]] = {}  # whether each step has one, and its size
        sizes = np.array(shape.action_sizes)
        used = (np.arange(sizes.max()) < sizes[:, None]).astype(float)
        self._row = row = program.load("physics", program.register(shape.width))
        observation, along = plant.observe(row), plant.constraint(row).numel()
        self._decision = decision = shape.architecture and Decision(
            program, shape.architecture, used, observation.numel() // len(sizes)
        )
        memory = decision.memory if decision else ca.SX(0, 1)
        self._dt, given_dt, self._alive, self._step = ca.vertsplit(program.register(4))
        parts, draws = shape.disturbance_draws
        turns = parts * max(1, shape.lags)
        action, length, step, cost, worst, unfinished, captured, changes = map(
            program.register, (used.size, 1, 1, 1, along, 1, 1, 1)
        )
        self._piece = piece = Piece(
            *(row, action, length, step, cost, worst, unfinished, captured, changes),
            lambda: program.load_next("disturbances", program.register(draws), turns),
            shape.stiff,
        )
        names = "cost", "seconds", "steps", "ever_terminated", "ever_succeeded", "ever_unstable"
        totals = {name: program.register() for name in names}
        totals["worst"] = program.register(along + plant.final_constraint(row).numel())
        program.assign(
            *((it, -np.inf if name == "worst" else 0) for name, it in totals.items()),
            (memory, 0),
            (self._alive, 1),
            (self._step, 0),
            (piece.step, np.inf),
            (piece.changes, 0),
        )
        program.load("memory", memory)
        queue = _Queue(program, used.size, shape.lags) if shape.lags else None
        self.steps, exploration = program.register(), program.register(used.size)
        before = program.register(shape.width)
        if not decision:  # all that outlasts an interval
            lasting = row, self._alive, self._step, step, changes, *totals.values()
            lasting += queue.lasting if queue else ()
            carried = program.load("carried", ca.vertcat(*lasting))

        with program.decisions():
            for name, register in (("dt", self._dt), ("given_dt", given_dt)):
                program.load(name, register)
            program.assign(
                (before, row), (piece.cost, 0), (piece.worst, -np.inf), (piece.captured, 0)
            )
            if decision:
                misreading = program.load("misreading", program.register(observation.numel()))
                program.assign((decision.observation, observation + misreading))
                decision.decide(given_dt, program.load("exploration", exploration))
                for name in ("observation", "seen", "mean", "window"):
                    self._result(name, getattr(decision, name))
                decided = ca.vec(decision.action)
            else:
                decided = program.load("decided", program.register(used.size))
            self._result("action", decided)
            self._result("alive", self._alive)
            self._hold(decided, queue)
            self._close(before, totals)
        for name, register in (*totals.items(), ("last_memory", memory)):
            self._result(name, register, each_step=False)
        if not decision:
            self._result("to_carry", carried, each_step=False)

    def _result(self, name: str, register: ca.SX, each_step: bool = True) -> None:
        self.sizes[name] = each_step, register.numel()
        self.program.store(name, register)

    def _hold(self, action: ca.SX, queue: "_Queue | None") -> None:
        program, plant, piece = self.program, self._plant, self._piece
        sound = ca.mmin(ca.fabs(action) < np.inf)
        length = ca.if_else(self._alive * sound, self._dt, 0)
        program.assign((piece.unfinished, 1 - sound))
        if not queue:
            program.assign((piece.action, action), (piece.length, length))
            program.assign((piece.row, plant.receive(piece.row, piece.action)), when=piece.length)
            plant.advance(program, piece)
            return
        queue.send(action, self._step, length)
        with program.repeat(queue.going):
            arrives = queue.next_piece(piece, self._dt, self._step)
            program.assign((piece.row, plant.receive(piece.row, piece.action)), when=arrives)
            plant.advance(program, piece)
            program.assign(
                (queue.going, (queue.now < self._dt) * (piece.unfinished == 0)), when=queue.going
            )
        self._result("applied", queue.applied)
        self._result("shares", queue.shares)

    def _close(self, before: ca.SX, totals: dict[str, ca.SX]) -> None:
        """The end of an interval, and perhaps of its episode."""
        program, plant, piece, alive = self.program, self._plant, self._piece, self._alive
        sizes = {"time": 1, "sensors": self._shape.sensors, "shakes": len(self._shape.shaken)}
        time, normals, shakes = (program.load(it, program.register(n)) for it, n in sizes.items())
        row, worst = plant.arrive(piece.row, piece.worst, time, normals)
        terminated, succeeded = plant.ends(row)
        if shaken := list(self._shape.shaken):
            worst, row = ca.fmax(worst, plant.constraint(row)), ca.SX(row)
            row[shaken] += shakes
        at_end = plant.constraint(row)
        worst = ca.fmax(worst, at_end)
        final_cost, finals = plant.final_cost(row), plant.final_constraint(row)
        ended = ca.fmax(ca.fmax(terminated, succeeded), self._step + 1 >= self.steps)
        final_cost = ca.if_else(ended, final_cost, 0)
        finals = ca.if_else(
            ended, finals, -ca.fabs(ca.if_else(ca.fabs(finals) < np.inf, finals, 0))
        )
        in_range = (ca.norm_1(row) < LARGEST) * (ca.fabs(piece.cost + final_cost) < np.inf)
        in_range *= ca.mmin(ca.vertcat(worst, finals) < np.inf)
        unstable = alive * ca.fmax(piece.unfinished > 0, 1 - in_range)
        counts = alive * (1 - unstable)
        # As if it had stood still, where it has ended or diverged.
        still = ca.vertcat(plant.constraint(before), -ca.fabs(plant.final_constraint(before)))
        found = {
            "cost_rate": ca.if_else(counts, piece.cost / self._dt, 0),
            "final_cost": ca.if_else(counts, final_cost, 0),
            "constraint": ca.if_else(counts, ca.vertcat(worst, finals), still),
            "constraint_at_end": ca.if_else(counts, ca.vertcat(at_end, finals), still),
            "terminated": counts * ca.fmax(terminated, succeeded),
            "succeeded": counts * succeeded * (1 - terminated),
            "captured": counts * piece.captured,
            "unstable": unstable,
        }
        held = ca.vertcat(worst, ca.if_else(ended, finals, -np.inf))
        sums = {
            "cost": ca.if_else(counts, piece.cost + final_cost, 0),
            "seconds": alive * self._dt,
            "steps": alive,
            **{f"ever_{name}": found[name] for name in ("terminated", "succeeded", "unstable")},
        }
        results = {name: program.register(it.numel()) for name, it in found.items()}
        program.assign(
            *((results[name], it) for name, it in found.items()),
            *((totals[name], totals[name] + it) for name, it in sums.items()),
            (totals["worst"], ca.fmax(totals["worst"], ca.if_else(counts, held, -np.inf))),
            (piece.row, ca.if_else(counts, row, before)),
            (alive, counts * (1 - ended)),
            (self._step, self._step + 1),
        )
        plant.take_signals(program, piece)
        for name, register in (*results.items(), ("reached", piece.row)):
            self._result(name, register)

    def run(
        self,
        actors: Actors | Decide,
        inputs: Mapping[str, np.ndarray],
        wanted: Collection[str],
        threads: int = 1,
    ) -> dict[str, np.ndarray]:
        """Inputs and results are [steps, n, size], or [n, size] where a step has none."""
        steps, count = inputs["dt"].shape[:2]
        lanes = LANES * -(-count // LANES)
        arrays = {}
        for name, values in inputs.items():
            arrays[name] = padded = np.empty((*values.shape[:-2], values.shape[-1], lanes))
            padded[..., :count] = values.swapaxes(-1, -2)
            padded[..., count:] = padded[..., :1]
        for name in wanted:
            each_step, size = self.sizes[name]
            arrays[name] = np.empty((*[steps] * each_step, size, lanes))
        if isinstance(actors, Actors):
            assert self._decision
            settings = [*self._decision.settings(actors), (self.steps, steps)]
            self.program.run(arrays, steps, settings, packed(actors.layers), threads)
        else:
            self._step_by_step(actors, arrays, count)
        return {name: arrays[name][..., :count].swapaxes(-1, -2) for name in wanted}

    def _step_by_step(self, decide: Decide, arrays: dict[str, np.ndarray], count: int) -> None:
        (steps, _, lanes), width = arrays["dt"].shape, self._shape.width
        of_a_step = [name for name, it in arrays.items() if it.ndim == 3 and name != "signals"]
        carried = np.empty((self.sizes["to_carry"][1], lanes))
        decided, rows = np.zeros((1, self.sizes["action"][1], lanes)), arrays["physics"]
        given = arrays | {"to_carry": carried, "decided": decided}
        for step in range(steps):
            decided[0, :, :count] = decide(step, rows[:width, :count].T).reshape(count, -1).T
            decided[..., count:] = decided[..., :1]
            given |= {name: arrays[name][step : step + 1] for name in of_a_step}
            self.program.run(given, 1, [(self.steps, steps)])
            given["carried"] = rows = carried


class _Queue:
    """The actions on their way to the plant, as in `Actuators`. The newest is first."""

    def __init__(self, program: Program, size: int, lags: int) -> None:
        self._program = program
        self._delay, self._waits_at_first = (
            program.load(name, program.register()) for name in ("delay", "waits_at_first")
        )
        self._gain, self._zero, self._initial = (
            program.load(name, program.register(size)) for name in ("gain", "zero", "initial")
        )
        self._actions = program.register(size * lags).reshape((size, lags))
        self._waits, self.shares = program.register(lags), program.register(lags)
        self.applied = program.register(size)
        self._acting, self._elapsed, self.now, self.going = ca.vertsplit(program.register(4))
        self.lasting = ca.vec(self._actions), self._waits, self._acting, self._elapsed

    def _gained(self, action: ca.SX) -> ca.SX:
        return action + (self._gain - 1) * (action - self._zero)

    def send(self, action: ca.SX, step: ca.SX, length: ca.SX) -> None:
        first, lags = step == 0, self._waits.numel()
        earlier = ca.if_else(first, ca.repmat(self._gained(self._initial), 1, lags), self._actions)
        waits = ca.if_else(first, 0 * self.shares, self._waits - self._elapsed)
        wait = ca.if_else(first * (1 - self._waits_at_first), 0, self._delay)
        self._program.assign(
            (self._actions, ca.horzcat(self._gained(action), earlier)[:, :lags]),
            (self._waits, ca.vertcat(wait, waits)[:lags]),
            (self._acting, ca.if_else(first, -np.inf, self._acting)),
            (self._elapsed, length),
            (self.going, length > 0),
            *((it, 0) for it in (self.now, self.shares, self.applied)),
        )

    def next_piece(self, piece: Piece, dt: ca.SX, step: ca.SX) -> ca.SX:
        """Sets the piece's action and length. Gives a register of whether that action is new."""
        slack, until = SIMULTANEOUS * dt, dt
        on_its_way, acting = ca.SX(1), []
        for wait in ca.vertsplit(self._waits):
            arrived = wait <= self.now + slack
            acting.append(on_its_way * arrived)
            on_its_way *= 1 - arrived
            until = ca.if_else((1 - arrived) * (wait < dt - slack), ca.fmin(until, wait), until)
        chosen, length = ca.vertcat(*acting), self.going * (until - self.now)
        action = sum(ca.if_else(it, self._actions[:, lag], 0) for lag, it in enumerate(acting))
        decided = step - ca.dot(chosen, np.arange(len(acting)))
        arrives = self._program.register()
        self._program.assign(
            (piece.action, action),
            (piece.length, length),
            (arrives, self.going * (decided != self._acting)),
            (self._acting, ca.if_else(self.going, decided, self._acting)),
            (self.now, ca.if_else(self.going, until, self.now)),
            (self.shares, self.shares + chosen * length / dt),
            (self.applied, self.applied + action * length / dt),
        )
        return arrives
