"""The four tanks, with noise on each level's sensor."""

from tanks import Tanks


class InstalledTanks(Tanks):
    sensor_noise = {"level 1": 0.03, "level 2": 0.06, "level 3": 0.03, "level 4": 0.03}
