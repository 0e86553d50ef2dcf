"""Where an ODE's intervals must be cut, so that no step passes over what happens in time."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from epi_lightning.config.schema._tasks import ClockConfig
from epi_lightning.systems.core._clocks import draw_intervals
from epi_lightning.systems.integration._scan import Scan, Signal
from epi_lightning.systems.ode._rows import Rows

if TYPE_CHECKING:
    from epi_lightning.systems.graph._locator import Locator

_MOST_SPANS = 1000  # of a surveyed interval
MOST_SPANS_MET = 4 * _MOST_SPANS
_SAMPLES = 128
_SCANNED_STATES = 4
_FAINT = 1e-3  # of a method's usual size: a pulse that is brief and so low need not be located
_SCAN_POINTS, _FMU_SCAN_POINTS = 2**16, 2**10  # an FMU is called row by row

# The episodes that it concerns, and its start and length in each of their intervals.
Span = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Search(NamedTuple):
    finder: "Locator | Scan | None" = None
    doubt: str = ""  # why the graph may not locate every pulse
    too_many: bool = False


class Events:
    """They are located on the graph, or else by a scan. `visited` are rows, the starts first."""

    def __init__(self, rows: Rows, visited: np.ndarray, clock: ClockConfig, step: float) -> None:
        rng = np.random.default_rng(4)
        self._rows, self._clock, self._physics = rows, clock, rng.choice(visited, _SAMPLES)
        self._u = rows.controls.random(_SAMPLES, rng)
        self._starts = visited[:_SCANNED_STATES, : rows.layout.size]
        (self._intervals,) = draw_intervals(clock, 1, rng)
        self._step = min(step, self._intervals.max())
        methods = rows.equations.methods
        self._timed = [it for it in "flc" if "f" not in methods or "t" in methods[it].roles]

    def _values(self, name: str, physics: np.ndarray, u: np.ndarray) -> np.ndarray:
        x = physics[:, : self._rows.layout.size].copy()
        return self._rows.held(physics.copy(), u.copy())(name, x, np.zeros(len(x)))

    @cached_property
    def _steady(self) -> np.ndarray:
        """[samples, d]: the rates that never change, whose components may stand for the time."""
        layout, other = self._rows.layout, self._physics[::-1].copy()
        other[:, layout.drawn] = self._physics[:, layout.drawn]
        here, there = (
            self._values("f", self._physics, self._u),
            self._values("f", other, self._u[::-1]),
        )
        return np.where((here == there).all(0), here, 0.0)

    @cached_property
    @torch.no_grad()
    def _search(self) -> _Search:
        if not (self._rows.equations.repeatable and (self._timed or self._steady.any())):
            return _Search()
        # CasADi and Numba are slow to import, and most plants need neither here.
        from epi_lightning.systems.graph._trace import Untraceable
        from epi_lightning.systems.ode._graph import Graph

        try:
            with torch.inference_mode(False), np.errstate(all="ignore"):
                locator = Graph(self._rows, self._physics, self._clock).locator()
        except Untraceable as refusal:
            return self._scanned(f"the equations have no graph ({refusal})")
        spans, lost = self._probe(locator)
        if lost.any():
            # Bounds cannot tell apart two sides of a switch that stay equal, and then get nowhere.
            if len(spans) > _MOST_SPANS / 2 and spans[-1][2].max() > 1e-9 * self._step:
                return _Search(too_many=True)
            return self._scanned("the two sides of a switch stay equal")
        doubt = "an expression mixes the time with the state" if locator.mixed else ""
        return _Search(locator if locator.has_events else None, doubt)

    def _scanned(self, doubt: str) -> _Search:
        if not self._timed:
            return _Search(None, doubt)
        scan = self._scan(self._timed, self._at)
        return _Search(too_many=True) if self._probe(scan)[1].any() else _Search(scan, doubt)

    def _probe(self, finder: "Locator | Scan") -> tuple[list[Span], np.ndarray]:
        """Intervals from all over an episode."""
        steps = np.linspace(0, len(self._intervals) - 1, _SAMPLES).astype(int)
        physics, dt = self._physics.copy(), self._intervals[steps]
        if time := self._rows.layout.time:
            physics[:, time] = self._intervals.cumsum()[steps] - dt
        return self._cut(finder, physics, self._u, dt, _MOST_SPANS)

    def _at(self, sample: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A sample's row and controls, at each of these times."""
        physics, u = (np.tile(it[sample], (len(times), 1)) for it in (self._physics, self._u))
        if time := self._rows.layout.time:
            physics[:, time] = times
        return physics, u

    def _unseen_at(self, start: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise for a sample that no finder has scanned, with its steady components moving."""
        (physics, u), rates = self._at(-1 - start, times), self._steady[-1 - start]
        moving = np.flatnonzero(rates)
        physics[:, moving] = self._starts[start, moving] + times[:, None] * rates[moving]
        return physics, u

    def _scan(self, names: Iterable[str], rows: Callable, faint: float = 0.0) -> Scan:
        def signal(name: str, sample: int, times: np.ndarray) -> np.ndarray:
            return self._values(name, *rows(sample, times))

        signals: dict[tuple[str, int], Signal] = {}
        for name in names:
            usual = np.median(np.abs(np.nan_to_num(self._values(name, self._physics, self._u))), 0)
            for sample in range(_SCANNED_STATES):
                signals[name, sample] = partial(signal, name, sample), faint * usual
        points = _SCAN_POINTS if "f" in self._rows.equations.methods else _FMU_SCAN_POINTS
        return Scan(signals, self._intervals.sum(), self._intervals.max(), self._step, points)

    @property
    def finder(self) -> "Locator | Scan | None":
        """None if no interval is ever cut."""
        return self._search.finder

    def spans(
        self, physics: np.ndarray, u: np.ndarray, dt: np.ndarray
    ) -> tuple[list[Span], np.ndarray] | None:
        """With the episodes whose events are too many to follow. None if nothing is cut."""
        if not (finder := self._search.finder):
            return None
        spans, lost = self._cut(finder, physics, u, dt, MOST_SPANS_MET)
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

    @cached_property
    def _audit(self) -> Scan:
        """Tests the finder. A pulse in l cannot make an episode unsafe."""
        return self._scan("fc", self._unseen_at, _FAINT)

    @torch.no_grad()
    def _misses_a_pulse(self) -> bool:
        for (name, sample), (began, length, rises) in self._audit.brief_pulses().items():
            if len(some := np.flatnonzero(rises if name == "c" else length)):
                if not (finder := self._search.finder):
                    return True
                # One span that fills the whole of a pulse's surroundings has stepped over it.
                spans, _ = self._cut(finder, *self._unseen_at(sample, began[some]), length[some], 2)
                if any((found == length[some][rows]).any() for rows, _, found in spans):
                    return True
        return False

    @cached_property
    def unresolved(self) -> tuple[str, ...]:
        if self._search.too_many:
            return (
                f"The equations switch or swing more than {_MOST_SPANS:,} times in an interval. "
                "Model their average, or decide more often.",
            )
        if self._search.doubt and self._misses_a_pulse():
            return (
                f"A brief pulse cannot be located, since {self._search.doubt}. Write it in torch "
                "as a function of t and p alone, or set task.max_step to half its length.",
            )
        return ()

    @property
    def assumptions(self) -> tuple[str, ...]:
        if not self._search.doubt:
            return ()
        return (
            f"No pulse is briefer than {self._audit.resolution:.2g} s, faint, or confined to rare "
            "states, so the scan of the equations in time has missed none.",
        )
