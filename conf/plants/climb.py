"""A light aircraft trades its speed for height, and must not stall: m, rad and s.

The flight path's equation divides by the speed, so the model holds only well above a stall.
"""

from epi_lightning import ODESystem


class Climb(ODESystem):
    action_sizes = (2,)
    control_bounds = [(-0.2, 1.4), (0, 2)]
    control_names = ("lift_coefficient", "thrust")
    state_names = ("height", "speed", "path_angle")
    start_bounds = [(40, 60), (48, 55), (-0.15, 0)]

    def f(self, x, u):
        _, speed, angle = x.T
        pressure = 0.0098 * speed**2  # dynamic pressure times wing area, over the mass
        drag = pressure * (0.03 + 0.05 * u[:, 0] ** 2)
        turning = (pressure * u[:, 0] - 9.81 * angle.cos()) / speed
        return [speed * angle.sin(), u[:, 1] - drag - 9.81 * angle.sin(), turning]

    def l(self, x, u):
        return ((x[:, 0] - 200) / 50) ** 2 + 0.1 * u[:, 1] ** 2 + 0.2 * u[:, 0] ** 2

    def c(self, x):
        return {"stall": 30 - x[:, 1], "pitch": x[:, 2] - 0.5, "ground": 20 - x[:, 0]}
