"""The Van de Vusse reactor follows an operator's set point for its product B.

Its kinetics are hidden, and A is not measured. Concentrations are in mol/L, and the rest in °C.
"""

import torch

from epi_lightning import ODESystem, Steps


class Reactor(ODESystem):
    action_sizes = (2,)
    control_names, control_bounds = ("flow", "cooling"), [(5, 100), (-8500, 0)]  # 1/h, kJ/h
    control_rate_bounds, initial_control = [(-0.5, 0.5), None], [20, -2000]
    state_names = ("A", "B", "reactor", "jacket")
    start_bounds = [(0.7, 0.9), (0.45, 0.6), (132, 136), (128, 132)]
    parameter_bounds = {"alpha": (0.95, 1.05), "beta": (0.9, 1.1)}
    signals = {"wanted": Steps(0.5, 0.9, hold=(300, 1800))}
    sees = [("B", "reactor", "jacket", "wanted")]

    def f(self, x, u, p):
        (a, b, inside, jacket), (flow, cooling) = x.T, u.T
        k = 1.287e12 * torch.exp(-9758.3 / (inside + 273.15))
        made, lost = p.beta * k * a, k * b
        wasted = 9.043e9 * torch.exp(-p.alpha * 8560 / (inside + 273.15)) * a**2
        wall = 4032 * 0.215 * (inside - jacket)
        heat = (4.2 * made - 11 * lost - 41.85 * wasted + wall / 10.01) / (0.9342 * 3.01)
        hourly = [
            flow * (5.1 - a) - made - wasted,
            made - lost - flow * b,
            flow * (130 - inside) - heat,
            (cooling + wall) / 10,
        ]
        return [it / 3600 for it in hourly]

    def l(self, x, u, p):
        return (x[:, 1] - p.wanted) ** 2

    def c(self, x):
        return {"reactor hot": x[:, 2] - 140, "jacket hot": x[:, 3] - 140, "A high": x[:, 0] - 2}
