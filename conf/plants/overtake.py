"""A car passes a lorry that drives at 12 m/s, and keeps to the road: m, rad and s."""

from epi_lightning import ODESystem


class Overtake(ODESystem):
    action_sizes = (2,)
    control_bounds = [(-4, 2), (-0.1, 0.1)]
    control_names = ("acceleration", "steering")
    state_names = ("ahead", "across", "heading", "speed")
    start_bounds = [(-35, -25), (0.1, 0.5), (-0.02, 0.02), (18, 22)]

    def f(self, x, u):
        _, _, heading, speed = x.T
        turning = speed * u[:, 1].tan() / 2.7
        return [speed * heading.cos() - 12, speed * heading.sin(), turning, u[:, 0]]

    def l(self, x, u):
        effort = 0.5 * u[:, 0] ** 2 + 500 * u[:, 1] ** 2
        return (x[:, 3] - 22) ** 2 + 0.5 * x[:, 1] ** 2 + effort

    def c(self, x):
        ahead, across = x[:, 0], x[:, 1]
        apart = ((ahead / 10) ** 2 + (across / 2.5) ** 2 + 1e-9).sqrt()
        return {"lorry": 1 - apart, "left verge": across - 4.5, "right verge": -1 - across}
