"""Two links are swung up by the shoulder's motor alone, under a limit on its speed: rad and s."""

from epi_lightning import ODESystem


class Pendubot(ODESystem):
    action_sizes = (1,)
    control_bounds = [(-3, 3)]
    control_names = ("torque",)
    state_names = ("shoulder", "elbow", "shoulder_speed", "elbow_speed")
    start_bounds = [(-0.05, 0.05), (-0.05, 0.05), (0, 0), (0, 0)]

    def f(self, x, u):
        shoulder, elbow, p, q = x.T
        swing, reach = 0.03 * elbow.sin(), 0.03 * elbow.cos()
        outer_weight = 0.981 * (shoulder + elbow).sin()
        weight = 2.943 * shoulder.sin() + outer_weight
        m11, m12, m22 = 0.117 + 2 * reach, 0.027 + reach, 0.027
        first = u[:, 0] + swing * q * (2 * p + q) - weight - 0.01 * p
        second = -swing * p * p - outer_weight - 0.005 * q
        det = m11 * m22 - m12**2
        return [p, q, (m22 * first - m12 * second) / det, (m11 * second - m12 * first) / det]

    def l(self, x, u):
        hanging = 2 + x[:, 0].cos() + (x[:, 0] + x[:, 1]).cos()
        return hanging + 0.002 * (x[:, 2] ** 2 + x[:, 3] ** 2) + 0.01 * u[:, 0] ** 2

    def c(self, x):
        return {"forwards": x[:, 2] - 7, "backwards": -7 - x[:, 2]}
