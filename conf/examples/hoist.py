"""A hoist lifts an unknown load by a metre, and measures only its height."""

from epi_lightning import ODESystem


class Hoist(ODESystem):
    action_sizes = (1,)
    control_bounds = (-3, 3)  # m/s²
    state_names = ("height", "speed")
    start_bounds = ((-0.1, 0.1), 0)
    parameter_bounds = {"load": (-1, 1)}
    hidden_parameters = ("load",)
    sees = (("height",),)

    def f(self, x, u, p):
        speed = x[:, 1]
        return [speed, u[:, 0] - 0.5 * speed - p.load]

    def l(self, x, u):
        return (x[:, 0] - 1) ** 2 + 0.01 * u[:, 0] ** 2

    def c(self, x):
        return {"overshoot": x[:, 0] - 1.1}
