"""A pendulum on a rotating arm is swung up, and the arm keeps between its stops: rad, V and s."""

from epi_lightning import ODESystem

ARM, PENDULUM, COUPLING, WEIGHT = 4.0e-4, 1.33e-4, 1.32e-4, 0.0152  # inertias, and a torque


class Furuta(ODESystem):
    action_sizes = (1,)
    control_bounds = [(-4, 4)]
    control_names = ("voltage",)
    state_names = ("arm", "pendulum", "arm_speed", "pendulum_speed")
    start_bounds = [(-0.1, 0.1), (-0.1, 0.1), (0, 0), (0, 0)]

    def f(self, x, u):
        _, angle, p, q = x.T
        sin, cos = angle.sin(), angle.cos()
        m11, m12 = ARM + PENDULUM * sin**2, COUPLING * cos
        motor = 0.005 * (u[:, 0] - 0.042 * p) - 2e-4 * p
        first = motor - 2 * PENDULUM * sin * cos * p * q + COUPLING * sin * q**2
        second = PENDULUM * sin * cos * p**2 - WEIGHT * sin - 3e-5 * q
        det = m11 * PENDULUM - m12**2
        return [p, q, (PENDULUM * first - m12 * second) / det, (m11 * second - m12 * first) / det]

    def l(self, x, u):
        speeds = 0.001 * (x[:, 2] ** 2 + x[:, 3] ** 2)
        return 1 + x[:, 1].cos() + 0.1 * x[:, 0] ** 2 + speeds + 0.005 * u[:, 0] ** 2

    def c(self, x):
        return {"left stop": x[:, 0] - 1.2, "right stop": -1.2 - x[:, 0]}
