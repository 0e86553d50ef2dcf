"""Swing-up on a short track: m, rad from upright, N and s."""

from math import pi

from epi_lightning import ODESystem


class CartPole(ODESystem):
    action_sizes = (1,)
    control_bounds = (-15, 15)
    control_names = ("force",)
    state_names = ("position", "angle", "speed", "spin")
    start_bounds = [(-0.1, 0.1), (pi - 0.1, pi + 0.1), 0, 0]

    def f(self, x, u):
        _, angle, speed, spin = x.T
        sin, cos = angle.sin(), angle.cos()
        push = (u[:, 0] + 0.05 * spin**2 * sin) / 1.1
        turn = (9.81 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        return [speed, spin, push - 0.05 * turn * cos / 1.1, turn]

    def l(self, x, u):
        position, angle, _, spin = x.T
        return 5 * (1 - angle.cos()) + 0.2 * position**2 + 0.01 * spin**2 + 0.005 * u[:, 0] ** 2

    def c(self, x):
        return {"right end": x[:, 0] - 0.6, "left end": -0.6 - x[:, 0]}
