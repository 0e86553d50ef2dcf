"""Predators and their prey as graphs: the twin of `Particles._move_prey`."""

from dataclasses import replace

import casadi as ca

from epi_lightning.config.schema._tasks import ParticlesConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.kernel._plant import Piece, integrate
from epi_lightning.systems.kernel._program import Program
from epi_lightning.systems.kernel._traced import TracedTerms


class TracedChase(TracedTerms):
    """Through each part of an interval the free prey has a steady acceleration."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        assert isinstance(system.config, ParticlesConfig)
        self._config, self._parts = system.config, system.disturbance_draws[0]
        (x, u), push = self._f.sx_in(), ca.SX.sym("push", 2)
        f = ca.vertcat(self._f(x, u)[:-2], push)
        self._integrator = self._integrator_of(
            x, ca.vertcat(u, push), f, self._l(self._folded(x), u)
        )

    def _folded(self, row: ca.SX) -> ca.SX:
        bound = self._config.prey_bound
        phase = row[-4:-2] + bound
        phase -= 4 * bound * ca.floor(phase / (4 * bound)) + 2 * bound
        return ca.vertcat(row[:-4], bound - ca.fabs(phase), -ca.sign(phase) * row[-2:])

    def _captured(self, piece: Piece) -> tuple[ca.SX, ca.SX]:
        config, row = self._config, self._folded(piece.row)
        agents = len(config.starts)
        apart = row[: 2 * agents].reshape((2, agents)) - ca.repmat(row[-4:-2], 1, agents)
        near = ca.mmin(ca.sum1(apart**2)) < (config.radius + config.prey_radius) ** 2
        return piece.captured, ca.fmax(piece.captured, near)

    def advance(self, program: Program, piece: Piece) -> None:
        config, part = self._config, replace(piece, length=program.register())
        program.assign((part.length, piece.length / self._parts))
        program.assign(self._captured(piece), when=piece.length)
        with program.times(self._parts):
            memory = ca.exp(-config.prey_rate * part.length)
            renewal = config.prey_deviation * ca.sqrt(1 - memory**2) * piece.draw()
            push = ((memory - 1) * piece.row[-2:] + renewal) / part.length
            integrate(program, self._integrator, part, ca.vertcat(piece.action, push))
            program.assign(self._captured(piece), when=piece.length)
        program.assign((piece.row, self._folded(piece.row)), when=piece.length)
