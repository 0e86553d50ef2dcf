"""An SEIR epidemic with a hospital ward: people in a city of a million, and days."""

from epi_lightning import ODESystem


class Epidemic(ODESystem):
    action_sizes = (1,)
    control_bounds = (0, 0.8)
    control_names = ("cut in contacts",)
    state_names = ("susceptible", "exposed", "infectious", "in hospital")
    start_bounds = [(9e5, 9.9e5), (1000, 3000), (1000, 3000), (0, 100)]

    def f(self, x, u):
        susceptible, exposed, infectious, in_hospital = x.T
        infections = 0.5 * (1 - u[:, 0]) * susceptible * infectious / 1e6
        return [
            -infections,
            infections - exposed / 4,
            exposed / 4 - infectious / 5,
            0.02 * infectious / 5 - in_hospital / 10,
        ]

    def l(self, x, u):
        return u[:, 0] ** 2 + x[:, 2] / 1e6

    def c(self, x):
        return {"beds": x[:, 3] - 1500}
