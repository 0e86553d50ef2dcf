"""Findings that only an ODE has: its gradients, its graph, its precision and its integration."""

from collections.abc import Iterator

import numpy as np

from epi_lightning._problem import Problem
from epi_lightning.checking._finding import Finding
from epi_lightning.systems.core._system import Record
from epi_lightning.systems.ode._task import ODE

_INTERVALS = 128  # whose steps are counted
_FEW_DIGITS = 16  # float32 values that a component passes in an interval
_MANY_STEPS = 30  # of the integrator in an interval


def of_the_equations(system: ODE, task: Problem, record: Record) -> Iterator[Finding]:
    if reason := system.untraced:
        yield "ok", "graph", f"training runs your own code, which is slower than a graph: {reason}."
    else:
        yield "ok", "graph", "training runs on a traced graph of f, l and c."
    yield from _precision(system, task, record)
    yield from _integration(system, record)


def _precision(system: ODE, task: Problem, record: Record) -> Iterator[Finding]:
    """Components that move too little for float32, which the networks work in."""
    x = record.physics[..., : system.size]
    x = x if system.equations.single_precision else system.counted(x)
    moves, sizes = np.abs(np.diff(x, axis=0))[record.alive], np.abs(x[1:])[record.alive]
    single = " and ".join(system.equations.single_precision)
    for name, move, size in zip(task.state_names, moves.T, sizes.T, strict=False):
        usual, near = np.quantile(move, 0.75), np.median(size)
        if 0 < usual < _FEW_DIGITS * np.spacing(np.float32(near)):
            yield (
                "warning",
                "precision",
                f"{name} moves by about {usual:.2g} in an interval, near {near:.6g}. It is "
                f"simulated in float64, but {f'{single} and ' * bool(single)}the networks work in "
                "float32, which loses most of that. Measure it from a nearby value, or lengthen "
                "the intervals.",
            )


def _integration(system: ODE, record: Record) -> Iterator[Finding]:
    if not (system.equations.repeatable and system.integrated):
        return
    rows = np.flatnonzero(record.alive)
    rows = rows[:: max(1, len(rows) // _INTERVALS)]
    arrays = record.physics[:-1], record.action, record.dt
    flow = system.flow(*(np.concatenate(array)[rows] for array in arrays))
    steps = np.quantile(flow.attempts, 0.9)
    if flow.sliding.any():
        yield (
            "warning",
            "integration",
            f"in {flow.sliding.mean():.0%} of intervals the state rides a jump in f, as with dry "
            "friction. Steps there are slow and have no error control: smooth the jump, with tanh "
            "for sign.",
        )
    elif steps > _MANY_STEPS:
        yield (
            "warning",
            "integration",
            f"one interval in ten takes {steps:.0f} steps or more, so training will be slow. If a "
            "part of the system settles at once, put its steady value in its place.",
        )
    else:
        most = "one step" if steps <= 1 else f"at most {np.ceil(steps):.0f} steps"
        yield "ok", "integration", f"nine intervals in ten take {most}."
