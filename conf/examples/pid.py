"""A PID with anti-windup, for a whole batch of episodes of plants/tanks."""

import torch


class PID:
    """Each pump holds the level that it fills through an upper tank."""

    def __init__(self, gain=0.22, integral_time=200.0, derivative_time=0.0):
        self.kp, self.ki, self.kd = gain, gain / integral_time, gain * derivative_time

    def step(self, obs, dt, memory=None):
        error = torch.tensor([13.0, 12.6]) - obs[:, 0, [1, 0]]  # obs is [episodes, agents, inputs]
        integral, last, *_ = memory or (torch.full_like(error, 3.15), error)
        added = self.ki * error * dt[:, None]
        wanted = integral + added + self.kp * error + self.kd * (error - last) / dt[:, None]
        controls = wanted.clamp(0, 10)
        return controls, self.track(controls, (integral + added, error, added, wanted))

    def track(self, applied, memory):
        """What a bound or a guard holds back is not integrated."""
        integral, error, added, wanted = memory
        undone = added * ((wanted - applied.flatten(1)) * added > 0)
        return integral - undone, error, added - undone, wanted
