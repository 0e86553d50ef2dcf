"""Where an ODE's intervals must be cut, so that no step passes over what happens in time."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.integration._scan import Scan
from epi_lightning.systems.ode._rows import Rows

if TYPE_CHECKING:
    from epi_lightning.systems.graph._locator import Locator

_MOST_SPANS = 1000  # of a surveyed interval. Training may meet four times as many.
_SAMPLES = 128
_SCANNED_STATES = 4
_SCAN_POINTS, _FMU_SCAN_POINTS = 2**16, 2**10  # an FMU is called row by row

# The episodes that it concerns, and its start and length in each of their intervals.
Span = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Search(NamedTuple):
    finder: "Locator | Scan | None" = None
    scan: Scan | None = None  # for what the graph cannot locate
    cause: str = ""  # of that
    too_many: bool = False


class Events:
    """They are located on the graph, or else by a scan. `visited` are rows of physics."""

    def __init__(self, rows: Rows, visited: np.ndarray, clock: ClockConfig, step: float) -> None:
        rng = np.random.default_rng(4)
        self._rows, self._physics = rows, rng.choice(visited, _SAMPLES)
        self._u = rows.controls.random(_SAMPLES, rng)
        (self._intervals,) = draw_intervals(clock, 1, rng)
        self._step = min(step, self._intervals.max())
        methods = rows.equations.methods
        self._timed = [it for it in "flc" if "f" not in methods or "t" in methods[it].roles]

    def _has_a_clock(self) -> bool:
        """Whether a component moves at a steady rate, and so may stand for the time."""
        size, u = self._rows.layout.size, self._u
        x, elapsed = self._physics[:, :size], np.zeros(_SAMPLES)
        here = self._rows.held(self._physics.copy(), u.copy())("f", x.copy(), elapsed)
        there = self._rows.held(self._physics.copy(), u[::-1].copy())("f", x[::-1].copy(), elapsed)
        return bool(((here == there) & (here != 0)).all(0).any())

    @cached_property
    @torch.no_grad()
    def _search(self) -> _Search:
        if not (self._rows.equations.repeatable and (self._timed or self._has_a_clock())):
            return _Search()
        # CasADi and Numba are slow to import, and most plants need neither here.
        from epi_lightning.systems.graph._trace import Untraceable
        from epi_lightning.systems.ode._graph import Graph

        try:
            with torch.inference_mode(False), np.errstate(all="ignore"):
                locator = Graph(self._rows, self._physics).locator()
        except Untraceable as refusal:
            return self._scanned(f"the equations have no graph: {refusal}")
        spans, lost = self._probe(locator)
        if lost.any():
            # Bounds cannot tell apart two sides of a switch that stay equal, and then get nowhere.
            if len(spans) > _MOST_SPANS / 2 and spans[-1][2].max() > 1e-9 * self._step:
                return _Search(too_many=True)
            return self._scanned("the two sides of a comparison, minimum or maximum stay equal")
        physics, size = self._physics.copy(), self._rows.layout.size
        physics[:, size:] = physics[0, size:]  # what moves with the parameters is located
        scan = self._scan(physics) if locator.mixed and self._timed else None
        return _Search(
            locator if locator.has_events else None, scan, "its time depends on the state"
        )

    def _scanned(self, cause: str) -> _Search:
        if not self._timed:
            return _Search()
        scan = self._scan(self._physics)
        return _Search(too_many=True) if self._probe(scan)[1].any() else _Search(scan, scan, cause)

    def _probe(self, finder: "Locator | Scan") -> tuple[list[Span], np.ndarray]:
        """Intervals from all over an episode."""
        steps = np.linspace(0, len(self._intervals) - 1, _SAMPLES).astype(int)
        physics, dt = self._physics.copy(), self._intervals[steps]
        if time := self._rows.layout.time:
            physics[:, time] = self._intervals.cumsum()[steps] - dt
        return self._cut(finder, physics, self._u, dt, _MOST_SPANS)

    def _scan(self, physics: np.ndarray) -> Scan:
        layout = self._rows.layout

        def signal(at: int, times: np.ndarray) -> dict[str, np.ndarray]:
            rows, u = (np.tile(it[at], (len(times), 1)) for it in (physics, self._u))
            rows[:, layout.time] = 0.0
            values = self._rows.held(rows, u)
            return {it: values(it, rows[:, : layout.size].copy(), times) for it in self._timed}

        signals = [partial(signal, at) for at in range(_SCANNED_STATES)]
        points = _SCAN_POINTS if "f" in self._rows.equations.methods else _FMU_SCAN_POINTS
        return Scan(signals, self._intervals.sum(), self._intervals.max(), self._step, points)

    @property
    def exist(self) -> bool:
        """Whether any interval may be cut."""
        return self._search.finder is not None

    def spans(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray
    ) -> tuple[list[Span], np.ndarray] | None:
        """With the episodes whose events are too many to follow. None if nothing is cut."""
        if not (finder := self._search.finder):
            return None
        spans, lost = self._cut(finder, physics, u, dt, 4 * _MOST_SPANS)
        return None if len(spans) == 1 and np.array_equal(spans[0][2], dt) else (spans, lost)

    def _cut(
        self,
        finder: "Locator | Scan",
        physics: np.ndarray,
        u: np.ndarray,
        dt: np.ndarray,
        most: int,
    ) -> tuple[list[Span], np.ndarray]:
        layout, spans = self._rows.layout, []
        began = physics[:, layout.time] if layout.time else 0 * dt
        held, start = np.concatenate([physics[:, : layout.known], u], 1), 0 * dt
        while len(some := np.flatnonzero(start < dt)) and (most := most - 1):
            t, first, last = began[some], start[some], dt[some]
            if isinstance(finder, Scan):
                cut = finder.next_cut((t + first) * (1 + 1e-14), t + last)
                end = start[some] = np.minimum(cut - t, last)
            else:
                end, start[some] = finder(held[some], t, first, last)
            if (kept := end > first).any():
                spans.append((some[kept], first[kept], (end - first)[kept]))
        return spans, ~(start >= dt)

    @property
    @torch.no_grad()
    def unresolved(self) -> tuple[str, ...]:
        _, scan, cause, too_many = self._search
        if too_many:
            return (
                f"The equations switch or swing more than {_MOST_SPANS:,} times in an interval. "
                "Model their average, or decide more often.",
            )
        if scan and scan.moves():
            return (
                "A brief pulse comes at another time in each episode, and cannot be located, since "
                f"{cause}. Write it in torch as a function of t and p, or set task.max_step to "
                "half its length.",
            )
        return ()

    @property
    def assumptions(self) -> tuple[str, ...]:
        if not (scan := self._search.scan):
            return ()
        return (
            f"No pulse is briefer than {scan.resolution:.2g} s, which is how closely the equations "
            f"were scanned in time, at {_SCANNED_STATES} states. The graph cannot locate one "
            f"where {self._search.cause}.",
        )
