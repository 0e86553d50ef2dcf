"""The loop of `hazards.Tanks` and a compiled export, solved exactly and with none of the package.

It is written from the manual's words for each feature.
"""

from itertools import pairwise

import numpy as np

PULSE, PULSE_HEIGHT = 1e-3, 300.0
DELAY, GAIN, JITTER, MEAN_DT, STEPS = (0.05, 0.3), (0.8, 1.1), (0.02, 0.38), 0.2, 5


def _decisions(library, features, dt):
    """Is sent each reading, and gives the controls in their own units."""
    remembers = "_state" in library.header
    state, control = [library.array("MEMORY")] if remembers else [], library.array("CONTROLS")
    if remembers:
        library("reset", *state)
    for given in np.r_[MEAN_DT, dt[:-1]] if "unannounced" in features else dt:
        x = yield control.astype(float)
        seen = x[[0, 1, 0] if "agents" in features else [0, 1]].astype(np.float32)
        assert not library("step" if remembers else "control", *state, seen, given, control)
    yield control.astype(float)


def peak(library, features, pulse_at, rng):
    """The least limit that one episode keeps."""

    def drawn(feature, ends, otherwise, size=None):
        return rng.uniform(*(ends if feature in features else [otherwise] * 2), size)

    dt = drawn("jitter", JITTER, MEAN_DT, STEPS * (10 if "endless" in features else 1))
    delay, gain = drawn("delay", DELAY, 0), drawn("gain", GAIN, 1, 2)
    leak, lucky = drawn("parameter", (0.6, 3.0), 1), drawn("EarlyEnd", (0, 1), 0) > 0.6
    middle, half = (3, 2) if "units" in features else (0, 1)
    x, times, worst = rng.uniform(-0.02, 0.02, 2), np.r_[0, dt.cumsum()], 0.0
    controller, sent = _decisions(library, features, dt), []
    next(controller)
    for begin, end in pairwise(times):
        if lucky and begin > 0.45:
            break
        sent.append(controller.send(x + np.r_[0.5 * rng.normal() * ("sensors" in features), 0]))
        edges = np.r_[np.linspace(begin, end, 3), times + delay, pulse_at, pulse_at + PULSE]
        edges = np.unique(edges.clip(begin, end))
        for t, h in zip((edges[:-1] + edges[1:]) / 2, np.diff(edges), strict=True):
            arrived = np.count_nonzero(times[: len(sent)] + delay < t)
            before = middle + 0.9 * half if "initial" in features else sent[0]
            u = (gain * (sent[arrived - 1] if arrived else before) - middle) / half
            rest = (u + PULSE_HEIGHT * (pulse_at < t < pulse_at + PULSE)) / leak
            later = rest + (x - rest) * np.exp(-leak * h)
            later[1] += 0.15 * h**0.5 * rng.normal() * ("disturbance" in features)
            extra = u[0] * ("ControlInC" in features)
            x, worst = later, max(worst, abs(x.sum() + extra), abs(later.sum() + extra))
    return max(worst, 1.5 * abs(x.sum()) * ("FinalConstraint" in features))
