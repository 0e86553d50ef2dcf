"""Two heated rooms around one slab, under a daily swing of weather and price: °C, kW, s."""

from math import pi

from epi_lightning import ODESystem

HOUR = 3600


class Building(ODESystem):
    action_sizes = (1, 1)
    control_bounds = (0, 6)
    control_names = ("heater 1", "heater 2")
    state_names = ("room 1", "room 2", "slab")
    start_bounds = [(20.5, 22), (20.5, 22), (19, 21)]

    def f(self, t, x, u):
        one, two, slab = x.T
        outside = 5 - 5 * (2 * pi * t / (24 * HOUR)).cos()
        return [
            (u[:, 0] + 0.15 * (outside - one) + 0.5 * (slab - one)) / (2 * HOUR),
            (u[:, 1] + 0.10 * (outside - two) + 0.5 * (slab - two)) / (1.5 * HOUR),
            0.5 * (one + two - 2 * slab) / (12 * HOUR),
        ]

    def l(self, t, x, u):
        price = 0.2 - 0.1 * (2 * pi * t / (24 * HOUR)).cos()  # for a kWh
        return (price[:, None] * u + 0.02 * u**2).sum(-1) / HOUR

    def c(self, x):
        return {"room 1 is cold": 19 - x[:, 0], "room 2 is cold": 19 - x[:, 1]}
