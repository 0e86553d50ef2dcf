"""A controller that solves for one episode at a time: a small linear MPC for plants/van_der_pol."""

import numpy as np
from scipy.optimize import lsq_linear

A, B, HORIZON = np.array([[1.0, -1.0], [1.0, 0.0]]), np.array([1.0, 0.0]), 12


def solve(x, dt):
    """Stands for your solver. It knows the bounds on the control, and not the constraint."""
    step, free, forced = np.eye(2) + dt * A, [x], [np.zeros((2, HORIZON))]
    for k in range(HORIZON):
        free.append(step @ free[-1])
        forced.append(step @ forced[-1] + dt * np.outer(B, np.eye(HORIZON)[k]))
    rows, wanted = np.vstack([*forced, np.eye(HORIZON)]), np.r_[-np.hstack(free), np.zeros(HORIZON)]
    return lsq_linear(rows, wanted, (-1, 1), method="bvls").x[:1].clip(-1, 1)


class MPC:
    def step(self, obs, dt, memory=None):
        # A solver that has a warm start would keep a list of those, one an episode, as its memory.
        episodes = zip(obs[:, 0].double().numpy(), dt.tolist(), strict=True)
        return np.array([solve(x, interval) for x, interval in episodes]), memory
