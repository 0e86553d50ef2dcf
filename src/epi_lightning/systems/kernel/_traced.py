"""A built-in system whose known terms are its whole truth, as graphs."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import torch

from epi_lightning.config.schema._tasks import TaskConfig
from epi_lightning.systems.core._system import System
from epi_lightning.systems.graph._integrator import GraphIntegrator
from epi_lightning.systems.graph._trace import trace
from epi_lightning.systems.integration._flow import Scales
from epi_lightning.systems.integration._integrator import Integrator
from epi_lightning.systems.kernel._plant import Piece, Plant, integrate
from epi_lightning.systems.kernel._program import Program

# Their constraints are smooth distances, so a few samples show where to look more closely.
_PANELS, _LONGEST_STEP = 4, 0.25  # s


class TracedTerms(Plant):
    """Its physics is its state, whose components are all of about the size 1."""

    @torch.inference_mode(False)
    def __init__(self, system: System) -> None:
        super().__init__()
        known, sizes = system.known_terms(), system.action_sizes
        state = torch.from_numpy(system.start(2, np.random.default_rng(0)))
        action = state.new_zeros(2, len(sizes) * max(sizes))

        def traced(term: Callable | None, *given: torch.Tensor) -> ca.Function:
            assert term is not None
            return trace(term, *given)

        self._f, self._l = (traced(term, state, action) for term in (known.dynamics, known.cost))
        self._observe, self._c = (traced(it, state) for it in (known.observe, known.constraint))
        x, u = self._f.sx_in()
        self._integrator = self._integrator_of(x, u, self._f(x, u), self._l(x, u))

    def _integrator_of(self, x: ca.SX, held: ca.SX, f: ca.SX, l: ca.SX) -> GraphIntegrator:
        terms = ca.Function("terms", [x, ca.SX.sym("t"), held], [f, l, self._c(x)])
        scales = Scales(np.ones(x.numel()), np.ones(x.numel()) / 4)
        return GraphIntegrator(terms, Integrator(scales, _LONGEST_STEP), panels=_PANELS)

    def advance(self, program: Program, piece: Piece) -> None:
        integrate(program, self._integrator, piece, piece.action)

    def observe(self, row: ca.SX) -> ca.SX:
        return self._observe(row)

    def constraint(self, row: ca.SX) -> ca.SX:
        return self._c(row)


_TRACED: dict[str, Plant] = {}
_KEPT = 16


def traced_once(system: System, kind: type[TracedTerms] = TracedTerms) -> Plant:
    """Systems with the same equations share a plant, whatever their clocks and installations."""
    own = vars(system.config).keys() - vars(TaskConfig()).keys()
    key = repr({name: it for name, it in vars(system.config).items() if name in own})
    _TRACED[key] = plant = _TRACED.pop(key, None) or kind(system)
    if len(_TRACED) > _KEPT:
        del _TRACED[next(iter(_TRACED))]
    return plant
