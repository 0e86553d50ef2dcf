"""A system's rules as graphs, which is how the compiled closed loop takes them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epi_lightning.systems.graph._integrator import GraphIntegrator
from epi_lightning.systems.graph._trace import Untraceable
from epi_lightning.systems.kernel._program import Program

_MOST_INSTRUCTIONS = 60_000  # of one attempt at a step, which then compiles in about ten seconds


@dataclass
class Piece:
    """The registers of a stretch of time in which one action is held."""

    row: ca.SX  # of physics, which it carries on
    action: ca.SX  # flat and padded, with its gain
    length: ca.SX  # in seconds; 0 in an episode that has nothing to do
    step: ca.SX  # that the integrator will try next
    # What it adds to:
    cost: ca.SX  # the integral of l
    worst: ca.SX  # the greatest c, without the final constraints
    unfinished: ca.SX  # not 0 once the graph could not follow the plant
    captured: ca.SX
    changes: ca.SX  # of the signals, that have arrived in the episode
    draw: Callable[[], ca.SX]  # loads the next part's `System.disturbance_draws`
    stiff: bool  # whether to take implicit steps where explicit ones give up


class Plant(ABC):
    """Each method is the twin of `System`'s of that name, on one row of symbols."""

    def __init__(self) -> None:
        self.loops: dict[Hashable, Any] = {}  # that have been compiled for it
        self.stiff = False  # once an episode has needed implicit steps

    def disagreement(self, physics: np.ndarray, action: np.ndarray) -> str:
        """How its graphs differ from the code that they came from, on these rows or earlier."""
        return ""

    @abstractmethod
    def advance(self, program: Program, piece: Piece) -> None:
        """Write the instructions that carry a piece out."""

    @abstractmethod
    def observe(self, row: ca.SX) -> ca.SX:
        """Flat over agents, with the sensors' errors."""

    @abstractmethod
    def constraint(self, row: ca.SX) -> ca.SX:
        """Without the final constraints."""

    def receive(self, row: ca.SX, action: ca.SX) -> ca.SX:
        return row

    def arrive(self, row: ca.SX, worst: ca.SX, time: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The row and the greatest c at a decision, given its time and the sensors' normals."""
        return row, worst

    def take_signals(self, program: Program, piece: Piece) -> None:  # noqa: B027
        """Write the instructions by which those that are due at a decision arrive."""

    def decision_times(self, physics: np.ndarray, intervals: np.ndarray) -> np.ndarray | None:
        """[steps, n], at the end of each of `intervals` [steps, n], if `arrive` reads them."""
        return None

    def ends(self, row: ca.SX) -> tuple[ca.SX | float, ca.SX | float]:
        """Whether it has `terminated`, and whether it has `succeeded`."""
        return 0, 0

    def final_cost(self, row: ca.SX) -> ca.SX | float:
        return 0

    def final_constraint(self, row: ca.SX) -> ca.SX:
        return ca.SX(0, 1)


def require_small(integrator: GraphIntegrator) -> None:
    terms = integrator.terms
    if 10 * terms.n_instructions() + 150 * terms.numel_in(0) > _MOST_INSTRUCTIONS:
        raise Untraceable("its equations would take too long to compile")


def integrate(program: Program, integrator: GraphIntegrator, piece: Piece, held: ca.SX) -> None:
    """Carry the first columns of a piece's row on, under error control."""
    first = integrator.first_row(piece.row, held, piece.length, piece.step)
    working, attempts, going = program.register(first.numel()), *ca.vertsplit(program.register(2))
    program.assign((working, first))
    left, step, cost, x, worst = integrator.results(working)
    for inputs, outputs, most in integrator.attempts(piece.length, piece.stiff):
        program.assign((attempts, most), (going, left > 0))
        with program.repeat(going):
            after = ca.substitute(outputs, inputs, working)
            program.assign(
                (working[: after.numel()], after),
                (attempts, attempts - 1),
                (going, (after[0] > 0) * (attempts > 1)),
                when=going,
            )
    # A piece that one step covered says nothing against a longer step.
    step = ca.if_else(step > piece.length, ca.fmax(step, piece.step), step)
    program.assign(
        (piece.row[: x.numel()], x),
        (piece.step, step),
        (piece.cost, piece.cost + cost),
        (piece.worst, ca.fmax(piece.worst, worst)),
        (piece.unfinished, piece.unfinished + (left != 0)),
        when=piece.length,
    )
