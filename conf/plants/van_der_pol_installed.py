"""The oscillator, with the errors of its sensors."""

from van_der_pol import VanDerPol


class InstalledVanDerPol(VanDerPol):
    sensor_noise = {"rate": 0.005, "position": 0.02}
