"""One decision of the actors, as `Policy` and `RememberingPolicy` make it."""

from typing import Any

import casadi as ca
import numpy as np

from epi_lightning._actors import FEATURE_LIMIT, Actors, Architecture
from epi_lightning._levels import on_levels, stairs
from epi_lightning.systems.kernel._program import Program


def clipped(x: Any, low: Any, high: Any) -> ca.SX:
    return ca.fmin(ca.fmax(x, low), high)


class Decision:
    """Matrices here have a column for each agent, so that their entries lie agent by agent."""

    def __init__(
        self, program: Program, architecture: Architecture, used: np.ndarray, observed: int
    ) -> None:
        self._program, self._kind, self._used = program, architecture, ca.DM(used.T)
        self._agents, actions = used.shape
        self._stairs = stairs(architecture.levels, used.sum(1).astype(int).tolist())
        filters = len(architecture.filters or ())
        self._filtered = observed if filters > 1 else 0
        signals = self._filtered + actions
        inputs = observed + (1 + filters * signals) * bool(filters)
        self._mean_dt, self._leap, self._wild = ca.vertsplit(program.register(3))
        self._centre, self._per_std = self._each(inputs), self._each(inputs)
        self._first, self._most_change = self._each(actions), self._each(2 * actions)
        self.observation, self.seen = self._each(observed, True), self._each(inputs, True)
        self.memory = self._each((1 + filters * signals) * bool(filters), True)
        self.mean, self.action = self._each(actions, True), self._each(actions, True)
        self.window = self._each(2 * actions * architecture.limits_rates, True)
        self._past = [self._each(signals, True) for _ in range(filters)]

    def _each(self, size: int, single: bool = False) -> ca.SX:
        return self._program.register(size * self._agents, single).reshape((size, self._agents))

    def settings(self, actors: Actors) -> list[tuple[ca.SX, Any]]:
        return [
            (self._mean_dt, actors.mean_dt),
            (self._leap, actors.leap),
            (self._centre, actors.mean),
            (self._per_std, 1 / actors.std.astype(float)),
            (self._first, actors.first_action),
            (self._most_change, actors.most_change),
        ]

    def decide(self, dt: ca.SX, exploration: ca.SX) -> None:
        """From `observation` and `memory` to `action` and the next memory."""
        program, kind, agents = self._program, self._kind, self._agents
        given = ca.repmat(dt / self._mean_dt, 1, agents)
        if self._past:
            self._recall(given)
        seen = self.seen if self._past else self.observation
        normal = clipped((seen - self._centre) * self._per_std, -FEATURE_LIMIT, FEATURE_LIMIT)
        features, outputs = self._each(seen.size1() + 1), self._each(kind.outputs)
        program.assign((features, ca.vertcat(normal, 2 * ca.sqrt(given) - 2)))
        program.network(features, outputs, agents, kind.hidden, kind.activation)

        mean = outputs[: self._used.size1(), :] * self._used
        action = mean + exploration.reshape(mean.shape) * self._used
        low, high, window = ca.SX(-1), ca.SX(1), ca.SX(0, agents)
        if kind.limits_rates:
            last, elapsed = (
                self._past[0][self._filtered :, :],
                self.seen[self.observation.size1(), :],
            )
            reach = self._most_change * ca.repmat(elapsed, self._most_change.size1(), 1)
            window = clipped(last[np.arange(last.size1()).repeat(2).tolist(), :] + reach, -1, 1)
            low, high = window[0::2, :], window[1::2, :]
        action = ca.tanh(action) if kind.squashed else clipped(action, low, high)
        for agent, control in np.argwhere(np.isfinite(self._stairs).all(-1).any(-1)).tolist():
            own = self._stairs[agent, control]
            action[control, agent] = on_levels(action[control, agent], own, ca.if_else)
        # What a policy makes of an unsound or a wild reading is left to the policy itself.
        action += ca.if_else(
            (ca.fabs(ca.sum1(ca.sum2(seen))) < np.inf) * (self._wild == 0), 0, np.nan
        )
        later = [ca.fmax(given, 1e-20), seen[: self._filtered, :], action, *self._past[1:]]
        program.assign(
            (self.mean, mean),
            (self.action, action),
            (self.window, window),
            (self.memory, ca.vertcat(*later)),
        )

    def _recall(self, given: ca.SX) -> None:
        filtered, size = self._filtered, self._past[0].size1()
        last_dt, *past = ca.vertsplit(self.memory, [0, *range(1, self.memory.size1() + 1, size)])
        started, signals = last_dt > 0, self.observation[:filtered, :]
        elapsed = ca.if_else(started, last_dt, given) if self._kind.announced else given
        kept, wild = ca.repmat(started, size, 1), ca.SX(0)
        for values in past if filtered else ():
            leaps = (
                ca.fabs(values[:filtered, :] - signals) * self._per_std[:filtered, :] > self._leap
            )
            wild += ca.sum1(ca.sum2(leaps * kept[:filtered, :]))
        past = [ca.if_else(kept, it, ca.vertcat(signals, self._first)) for it in past]
        for index, rate in list(enumerate(self._kind.filters or ()))[1:]:
            share = ca.repmat(ca.exp(rate * elapsed), size, 1)
            past[index] = past[0] + share * (past[index] - past[0])
        centre = ca.vertcat(signals, 0 * self._first)
        seen = ca.vertcat(self.observation, elapsed, *(it - centre for it in past))
        self._program.assign(
            (self.seen, seen), (self._wild, wild), *zip(self._past, past, strict=True)
        )
