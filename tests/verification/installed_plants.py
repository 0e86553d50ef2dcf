"""Plants whose risk as installed is known in closed form."""

from epi_lightning import ODESystem


class Tank(ODESystem):
    """x' = u from 0, up to `brim`. The control's range is 2 ± `reach`."""

    action_sizes, start_bounds = (1,), [0]

    def __init__(self, brim=9.0, reach=2.0):
        self.brim, self.control_bounds = brim, (2 - reach, 2 + reach)

    def f(self, x, u):
        return u

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return x[:, 0] - self.brim


class Everything(ODESystem):
    """Its gusts relax so fast that the number of their draws follows an interval's length."""

    action_sizes, start_bounds, state_names = (1,), [(0, 1), 0], ("level", "gust")
    control_names, control_rate_bounds, initial_control = ("flow",), [(-1, 2)], 0.5
    sensor_noise, disturbances = {"level": 0.1}, {"gust": 1}

    def __init__(self, goal=9.0):
        self.goal = goal

    def f(self, x, u):
        return [u[:, 0] + x[:, 1], -15 * x[:, 1]]

    def l(self, x, u, u_prev):
        return x[:, 0] ** 2 + (u - u_prev)[:, 0] ** 2

    def c(self, x, u):
        return {"power": x[:, 0] * u[:, 0] - 5}

    def final_constraint(self, x):
        return {"goal": x[:, 0] - self.goal}
