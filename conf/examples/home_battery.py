"""A 10 kWh home battery sees the next 12 hourly prices, and must end the day half full."""

import numpy as np

from epi_lightning import ODESystem, Series


def prices(days, rng):
    """Made up, for a kWh: a morning and an evening peak, a dip at noon, and noise."""

    def bump(height, earliest, spread, width):
        size, at = height * rng.random((days, 1)), earliest + spread * rng.random((days, 1))
        return size * np.exp(-(((np.arange(24) - at) / width) ** 2))

    shape = 0.2 + bump(0.15, 6, 3, 2) + bump(0.25, 17, 4, 2) - bump(0.2, 11, 4, 3)
    return shape + 0.03 * rng.normal(size=(days, 24))


class HomeBattery(ODESystem):
    action_sizes = (1,)
    control_names, control_bounds = ("charging",), (-4, 4)  # kW
    state_names, start_bounds = ("energy",), [(4, 6)]  # kWh
    signals = {"price": Series(prices(20_000, np.random.default_rng(0)), every=3600, preview=11)}

    def f(self, x, u):
        return (u - 0.015 * u**2) / 3600

    def l(self, x, u, p):
        return p.price * u[:, 0] / 3600

    def c(self, x):
        return {"empty": 1 - x[:, 0], "full": x[:, 0] - 10}

    def final_constraint(self, x):
        return {"half full": 5 - x[:, 0]}
