"""A chaser with weak thrusters rounds a station to the port on its far side: m and s.

The motion is relative to a circular orbit, after Clohessy and Wiltshire.
"""

from epi_lightning import ODESystem

ORBIT = 1.13e-3  # rad/s


class Docking(ODESystem):
    action_sizes = (2,)
    control_bounds = [(-2e-3, 2e-3)] * 2
    control_names = ("upward_thrust", "forward_thrust")
    state_names = ("above", "ahead", "climb", "closing")
    start_bounds = [(-30, 30), (-330, -270), (-0.02, 0.02), (-0.02, 0.02)]

    def f(self, x, u):
        above, _, climb, closing = x.T
        lift = 3 * ORBIT**2 * above + 2 * ORBIT * closing
        return [climb, closing, lift + u[:, 0], u[:, 1] - 2 * ORBIT * climb]

    def l(self, x, u):
        distance = (x[:, 0] ** 2 + (x[:, 1] - 90) ** 2 + 25).sqrt()
        return distance / 100 + 1e5 * (u[:, 0] ** 2 + u[:, 1] ** 2)

    def c(self, x):
        apart, speed = ((x[:, i] ** 2 + x[:, i + 1] ** 2 + 1e-9).sqrt() for i in (0, 2))
        return {"keep-out zone": 70 - apart, "speed": speed - 0.4}
