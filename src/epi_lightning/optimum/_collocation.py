"""One episode as a nonlinear programme: Radau collocation, which stiffness does not upset."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epi_lightning._problem import Scenarios
from epi_lightning.optimum._plant import IdealPlant
from epi_lightning.optimum._units import Units
from epi_lightning.systems.graph._sharing import shared

_POINTS = ca.collocation_points(3, "radau")
_SLOPES, _, _WEIGHTS = ca.collocation_coeff(_POINTS)
_HAIR = 1e-9  # of a piece, so that a jump in time at one of its ends is seen from within
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 250,
    "tol": 1e-8,
    "acceptable_iter": 5,
    "mu_init": 1e-2,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_INTERRUPTED = ("User_Requested_Stop", "NonIpopt_Exception_Thrown")


@dataclass(eq=False)
class Path:
    """A guess, or a solution."""

    actions: np.ndarray  # [steps, controls] in [-1, 1]
    states: np.ndarray  # [points, size], from the start
    places: np.ndarray  # [points], in intervals from the start

    def at(self, places: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(places, self.places, it) for it in self.states.T], -1)


@dataclass(eq=False)
class Plan(Path):
    cost: float
    worst: np.ndarray  # [steps, constraints] at the points; a final one is -inf until the end
    back_off: np.ndarray  # [steps, constraints], that it was solved with
    pieces: int
    converged: bool
    feasible: bool


class Collocation:
    """Cuts each of `steps` intervals into `pieces`. The start and the clock are parameters."""

    def __init__(self, plant: IdealPlant, units: Units, steps: int, pieces: int) -> None:
        self._plant, self._units, self._steps, self.pieces = plant, units, steps, pieces
        count, size, controls = steps * pieces, plant.size, plant.controls.count
        self._places = np.r_[0, (np.arange(count)[:, None] + _POINTS).ravel() / pieces]
        states, actions = ca.SX.sym("z", size, 3 * count), ca.SX.sym("a", controls, steps)
        row, first = ca.SX.sym("row", plant.layout.known), ca.SX.sym("first", controls)
        times, weight = ca.SX.sym("times", 1, count + 1), ca.SX.sym("weight")

        before = ca.horzcat(first, actions[:, :-1])
        interval = np.arange(steps).repeat(pieces).tolist()
        starts = ca.horzcat((row[:size] - units.centre) / units.state, states[:, 2:-1:3])
        # Each piece has the signals at their means over it.
        rows, signals = ca.repmat(row, 1, count), ca.SX.sym("s", len(plant.signals.present), count)
        rows[plant.signals.present.tolist(), :] = signals
        held = actions[:, interval], before[:, interval], rows
        inputs = starts, states, *held, times[:, :-1], times[:, 1:]
        piece, slopes = self._piece()
        defects, costs, within, opening = piece.map(count)(*inputs)
        opening, last = opening[:, ::pieces], (states[:, -1], actions[:, -1], before[:, -1])
        cost = ca.sum2(costs) + ca.sum1(self._term("final_cost", *last, rows[:, -1], times[-1]))
        final = self._term("final_constraint", *last, rows[:, -1], times[-1])
        along = within.size1()
        # Where a decision can make c jump, the end of one interval does not stand for the next.
        self._jumps = piece.jac_sparsity(3, 2).row() + piece.jac_sparsity(3, 3).row()
        self._jumps += piece.jac_sparsity(3, 4).row() * bool(plant.signals)
        self._jumps = sorted({*self._jumps, *piece.jac_sparsity(3, 5).row()})
        limits = ca.veccat(
            within / ca.repmat(units.constraint[:along], 1, 3 * count),
            final / units.constraint[along:] if final.numel() else final,
            *(opening[it, :] / units.constraint[it] for it in self._jumps),
        )
        changes = actions - before if plant.controls.rates is not None else ca.SX(0, 1)

        variables, given = ca.veccat(states, actions), ca.veccat(row, first, times, signals, weight)
        problem = {"x": variables, "p": given, "f": weight * cost}
        problem["g"] = ca.veccat(defects, limits, changes)
        quiet: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        self._solver = ca.nlpsol("optimum", "ipopt", problem, quiet | {"ipopt": _IPOPT})
        self._measures = ca.Function(
            "measures", [variables, given], [cost, costs, within, opening, final]
        )
        self._inputs = ca.Function("inputs", [variables, given], list(inputs))
        self._slopes = slopes.map(count)

    def _term(self, name: str, z: Any, action: Any, before: Any, start: Any, t: Any) -> ca.SX:
        plant, layout, units = self._plant, self._plant.layout, self._units
        if name not in plant.functions:
            return ca.SX(0, 1)
        u, u_prev = (
            plant.controls.centre + plant.controls.half_range * it for it in (action, before)
        )
        row = ca.SX(start)
        row[: plant.size] = units.centre + units.state * z
        if layout.time:
            row[layout.time] = t
        for columns, values in ((layout.acting, u), (layout.previous, u_prev)):
            if columns.start < columns.stop:
                row[columns] = values
        return ca.densify(plant.functions[name](row, u))

    def _piece(self) -> tuple[ca.Function, ca.Function]:
        """Its defects, its cost, and c at its points and its start; and the defects' slopes."""
        size, controls = self._plant.size, self._plant.controls.count
        start, states = ca.SX.sym("start", size), ca.SX.sym("states", size, 3)
        action, before = ca.SX.sym("action", controls), ca.SX.sym("before", controls)
        row, began, ended = ca.SX.sym("row", self._plant.layout.known), *map(ca.SX.sym, "be")
        held, length = (action, before, row), ended - began

        def at_points(name: str, last: Any) -> ca.SX:
            times = *(began + it * length for it in _POINTS[:-1]), last
            return ca.horzcat(*(self._term(name, states[:, i], *held, times[i]) for i in range(3)))

        f, l = (at_points(name, ended - _HAIR * length) for name in "fl")
        moves = length * f / ca.repmat(self._units.state, 1, 3)
        defects = ca.vec(ca.horzcat(start, states) @ _SLOPES - moves)
        opening = self._term("c", start, *held, began * (1 + _HAIR))
        inputs = [start, states, *held, began, ended]
        outputs = [defects, length * l @ _WEIGHTS, at_points("c", ended), opening]
        slopes = ca.jacobian(defects, ca.veccat(states, start, action))
        return shared("piece", inputs, outputs), ca.Function("slopes", inputs, [slopes])

    def _variables(self, path: Path) -> np.ndarray:
        states = (path.at(self._places[1:]) - self._units.centre) / self._units.state
        return np.r_[states.ravel(), path.actions.ravel()]

    def _given(self, episode: Scenarios, weight: float = 1.0) -> np.ndarray:
        plant, row = self._plant, episode.physics[0, : self._plant.layout.known]
        decisions = [np.array([row[plant.layout.time] if plant.layout.time else 0.0])]
        for dt in episode.intervals.T:
            decisions.append(plant.simulator.timeline.after(decisions[-1], dt))
        places = np.arange(self._steps * self.pieces + 1) / self.pieces
        times = np.interp(places, np.arange(self._steps + 1), np.ravel(decisions))
        moving = episode.physics[:1].copy()
        means = [plant.signals.wait(moving, dt) for dt in np.diff(times)[:, None] if plant.signals]
        return np.r_[row, plant.first_actions(episode)[0], times, np.ravel(means), weight]

    def _bounds(self, episode: Scenarios, back_off: np.ndarray) -> dict[str, np.ndarray]:
        plant, scaled = self._plant, back_off / self._units.constraint
        along, points = plant.simulator.constraints, len(self._places) - 1
        reach = np.r_[
            np.full(points * plant.size, np.inf), np.ones(self._steps * plant.controls.count)
        ]
        limits = np.r_[
            -scaled[:, :along].repeat(3 * self.pieces, 0).ravel(),
            -scaled[-1, along:],
            np.zeros(len(self._jumps) * self._steps),
        ]
        defects, changes = np.zeros(points * plant.size), np.zeros((2, 0))
        if plant.controls.rates is not None:
            changes = plant.allowed_changes(episode).reshape(2, -1)
        low, high = np.r_[defects, limits - np.inf, changes[0]], np.r_[defects, limits, changes[1]]
        return {"lbx": -reach, "ubx": reach, "lbg": low, "ubg": high}

    def solve(self, episode: Scenarios, guess: Path, back_off: np.ndarray | None = None) -> Plan:
        """Whatever IPOPT ends with. With a `back_off` of each constraint, the guess is a plan."""
        plant, units, steps = self._plant, self._units, self._steps
        variables, given = self._variables(guess), self._given(episode)
        usual = units.cost(episode.intervals.sum())
        if back_off is None:
            back_off = np.zeros((steps, plant.constraints))
        else:  # a good control may cost far less than random ones, and is to be kept to
            usual = (
                np.clip(abs(float(self._measures(variables, given)[0])), usual / 1e4, usual) / 30
            )
        given[-1], bounds = steps / usual, self._bounds(episode, back_off)
        found = self._solver(x0=variables, p=given, **bounds)
        if (stats := self._solver.stats())["return_status"] in _INTERRUPTED:
            raise KeyboardInterrupt
        variables, g = found["x"].full().ravel(), found["g"].full().ravel()
        cost, _, within, opening, final = (it.full() for it in self._measures(variables, given))
        worst = np.full(back_off.shape, -np.inf)
        along = within.T.reshape(steps, 3 * self.pieces, -1).max(1)
        worst[:, : len(within)], worst[-1, len(within) :] = np.fmax(along, opening.T), final.ravel()
        z, actions = np.split(variables, [-guess.actions.size])
        states = units.centre + units.state * z.reshape(-1, plant.size)
        excess = np.maximum(bounds["lbg"] - g, g - bounds["ubg"]).max()
        return Plan(
            actions.reshape(steps, -1).clip(-1, 1),
            np.vstack([episode.physics[0, : plant.size], states]),
            self._places,
            cost.item(),
            worst,
            back_off,
            self.pieces,
            converged=stats["success"],
            feasible=bool(stats["iter_count"] and excess < 1e-2 and np.isfinite(cost.item())),
        )

    def linearised(self, episode: Scenarios, plan: Plan) -> np.ndarray:
        """[steps, size, size + controls]: each interval's scaled end, by its start and action."""
        size, inputs = self._plant.size, self._inputs(self._variables(plan), self._given(episode))
        slopes = np.nan_to_num(self._slopes(*inputs).full(), posinf=0, neginf=0)
        slopes = slopes.reshape(3 * size, self._steps, self.pieces, -1).transpose(2, 1, 0, 3)
        pieces = -np.linalg.solve(slopes[..., : 3 * size], slopes[..., 3 * size :])[..., -size:, :]
        whole = pieces[0]
        for piece in pieces[1:]:
            whole = piece[..., :size] @ whole
            whole[..., size:] += piece[..., size:]
        return whole
