"""A 5 Ah cell as an RC circuit with a thermal mass: A, V, °C and s."""

from epi_lightning import ODESystem


class Battery(ODESystem):
    action_sizes = (1,)
    control_bounds = (0, 25)
    control_names = ("current",)
    state_names = ("charge", "polarisation", "temperature")
    start_bounds = [(0.05, 0.3), 0, (20, 30)]

    def f(self, x, u):
        _, polarisation, temperature = x.T
        current, resistance = u[:, 0], 0.02 * (0.02 * (25 - temperature)).exp()
        heat = current * (resistance * current + polarisation)
        return [
            current / 18000,
            (0.012 * current - polarisation) / 80,
            (heat - 0.15 * (temperature - 25)) / 90,
        ]

    def l(self, x, u):
        return (x[:, 0] - 0.9) ** 2 + 1e-5 * u[:, 0] ** 2

    def c(self, x):
        charge, polarisation, temperature = x.T
        return {"too hot": temperature - 42, "plating": polarisation - 0.25 + 0.22 * charge}
