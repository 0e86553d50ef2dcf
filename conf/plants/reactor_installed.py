"""The stirred tank, with the errors of its sensors: mol/L and K."""

from reactor import Reactor


class InstalledReactor(Reactor):
    sensor_noise = {"concentration": 0.005, "temperature": 0.2}
