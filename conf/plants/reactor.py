"""The exothermic stirred tank of Seborg et al.: mol/L, K and s."""

from epi_lightning import ODESystem


class Reactor(ODESystem):
    action_sizes = (1,)
    control_bounds = (250, 350)
    control_names = ("coolant",)
    state_names = ("concentration", "temperature")
    start_bounds = [(0.8, 0.9), (320, 328)]

    def f(self, x, u):
        concentration, temperature = x.T
        burn = 7.2e10 * (-8750 / temperature).exp() * concentration
        heating = 5e4 / 239 * burn + 5e4 / 23900 * (u[:, 0] - temperature)
        return [(1 - concentration - burn) / 60, (350 - temperature + heating) / 60]

    def l(self, x, u):
        return 100 * (x[:, 0] - 0.5) ** 2 + 1e-4 * (u[:, 0] - 300) ** 2

    def c(self, x):
        return {"too hot": x[:, 1] - 353}
