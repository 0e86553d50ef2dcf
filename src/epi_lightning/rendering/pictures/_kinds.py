"""Which picture shows a system."""

from epi_lightning.rendering.pictures._paths import OscillatorPicture, ParticlesPicture
from epi_lightning.rendering.pictures._picture import Picture
from epi_lightning.rendering.pictures._robots import AntPicture, HalfCheetahPicture
from epi_lightning.rendering.pictures._team import TeamPicture
from epi_lightning.rendering.pictures._user import ExternalPicture, MujocoPicture, Panels
from epi_lightning.systems.core._system import Record, System

_KINDS: dict[str, type[Picture]] = {
    "panels": Panels,
    "mujoco": MujocoPicture,
    "external": ExternalPicture,
    "team": TeamPicture,
    "particles": ParticlesPicture,
    "oscillator": OscillatorPicture,
    "ant": AntPicture,
    "half_cheetah": HalfCheetahPicture,
}


def picture_of(system: System, record: Record) -> Picture:
    return _KINDS[system.drawing](system, record)
