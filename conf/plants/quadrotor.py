"""A planar quadrotor, with an agent on each rotor: m, rad, N and s."""

from epi_lightning import ODESystem


class Quadrotor(ODESystem):
    action_sizes = (1, 1)
    control_bounds = (0, 5)
    control_names = ("thrust 1", "thrust 2")
    state_names = ("x", "height", "tilt", "speed", "climb", "spin")
    start_bounds = [(-2.3, -1.7), (0.8, 1.2), (-0.1, 0.1), 0, 0, 0]

    def f(self, x, u):
        _, _, tilt, speed, climb, spin = x.T
        push, torque = u.sum(-1) / 0.486, 0.25 * (u[:, 0] - u[:, 1])
        return [speed, climb, spin, -push * tilt.sin(), push * tilt.cos() - 9.81, torque / 0.0383]

    def l(self, x, u):
        miss = (x[:, 0] - 2) ** 2 + (x[:, 1] - 1) ** 2 + x[:, 2] ** 2
        return miss + 0.1 * (x[:, 3:].square().sum(-1) + (u - 2.384).square().sum(-1))

    def c(self, x):
        from_post = (x[:, 0] ** 2 + (x[:, 1] - 0.6) ** 2 + 1e-9).sqrt()
        return {"post": 1.2 - from_post, "floor": 0.1 - x[:, 1]}
