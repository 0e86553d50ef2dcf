"""The classes that a user would write for the models of plants.mo."""

from epi_lightning import FMUSystem


class Exported(FMUSystem):
    def __init__(self, fmu, **members):
        vars(self).update(members, fmu=fmu)

    def l(self, x):
        return (x.position - x.anchor - 0.2) ** 2 + 1e-3 * x.command**2

    def c(self, x):
        return x.position - x.anchor - 0.3


class Servo(Exported):
    inputs = {"command": (-3, 3), "brake": (False, True)}
    outputs = ("position", "speed", "anchor")
    start_bounds = {"position": (-1, 1), "speed": (-0.1, 0.1)}


class Room(Exported):
    """It warms up under its own thermostat, at any time of the day."""

    inputs = {"stage": (0, 2)}
    outputs = ("temperature", "outside", "time")
    start_bounds = {"temperature": (19.5, 20.5)}
    parameter_bounds = {"stage_activate": True, "people": (0, 3)}
    start_time, warm_up, warm_up_inputs = (7200, 93600), 7200, {"stage_activate": False}

    def l(self, x):
        return x.stage + 0 * x.temperature

    def c(self, x):
        return 10 - x.temperature
