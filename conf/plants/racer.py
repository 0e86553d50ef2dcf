"""A car whose tyres saturate takes a winding road as fast as it can: m, rad and s.

The state is in the road's coordinates, which hold only near the road.
"""

from epi_lightning import ODESystem


class Racer(ODESystem):
    action_sizes = (2,)
    control_bounds = [(-0.4, 0.4), (-8, 4)]
    control_names = ("steering", "acceleration")
    state_names = ("along", "across", "heading", "speed", "slip", "turning")
    start_bounds = [(0, 10), (-0.5, 0.5), (-0.03, 0.03), (14, 16), (0, 0), (0, 0)]

    def f(self, x, u):
        along, across, heading, speed, slip, turning = x.T
        steering, acceleration = u.T
        bend, rolling = 0.03 * (along / 20).sin(), (speed**2 + 4).sqrt()
        front = 4.6 * (12 * (steering - (slip + 1.3 * turning) / rolling)).tanh()
        rear = 5.0 * (14 * (1.3 * turning - slip) / rolling).tanh()
        progress = (speed * heading.cos() - slip * heading.sin()) / (1 - bend * across)
        return [
            progress,
            speed * heading.sin() + slip * heading.cos(),
            turning - bend * progress,
            acceleration - front * steering.sin() + slip * turning - 0.002 * speed**2,
            front * steering.cos() + rear - speed * turning,
            0.75 * (front * steering.cos() - rear),
        ]

    def l(self, x, u):
        return 0.05 * (30 - x[:, 3] * x[:, 2].cos()) ** 2 + 5 * u[:, 0] ** 2 + 0.02 * u[:, 1] ** 2

    def c(self, x):
        return {"left verge": x[:, 1] - 2.5, "right verge": -2.5 - x[:, 1]}
