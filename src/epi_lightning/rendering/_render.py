"""A trained team as an animation, or its trajectories as a picture."""

from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm import tqdm

from epi_lightning._errors import ConfigError, MissingExtraError
from epi_lightning._files import replacing
from epi_lightning.config._load import Overrides
from epi_lightning.rendering._frames import FRAME_RATE, resample
from epi_lightning.rendering.pictures._kinds import picture_of
from epi_lightning.training.checkpoints._checkpoint import Checkpoint
from epi_lightning.verification.search._worst_case import chosen_episodes


def render(
    checkpoint: str | Path,
    output: str | Path,
    overrides: Overrides = (),
    *,
    episodes: int = 10,
    seed: int = 0,
    replay: str | Path | None = None,
) -> Path:
    """Write one episode in real time (`.gif`, `.mp4`), or the paths of `episodes` (`.png`).

    An episode shorter than 0.1 s or longer than a minute plays in 6 s. Like agents have a new
    layout in each episode, so their picture is of one.
    With `replay`, a worst case's file from `verify`, it draws that episode.
    """
    output = Path(output).expanduser()
    suffix = output.suffix.lower()
    if suffix not in (".gif", ".mp4", ".png"):
        raise ConfigError(
            f"cannot render to '{output.name}': the name must end in .gif, .mp4 or .png"
        )
    if suffix == ".mp4" and not find_spec("imageio_ffmpeg"):
        raise MissingExtraError("Rendering to MP4", "video")
    opened = Checkpoint.open(checkpoint)
    count = episodes if suffix == ".png" and not opened.task.team else 1
    _, system, record = chosen_episodes(opened, overrides, count, seed, replay)
    with closing(system), replacing(output) as partial:
        picture = picture_of(system, record)
        if suffix == ".png":
            picture.figure().savefig(partial, format="png")
        else:
            timeline, drawn = resample(system, record), []
            with tqdm(desc="drawing", total=len(timeline.time), unit="frame", disable=None) as bar:
                for frame in picture.frames(timeline):
                    drawn.append(frame)
                    bar.update()
            (_write_gif if suffix == ".gif" else _write_mp4)(drawn, partial)
    return output


def _write_gif(frames: list[np.ndarray], path: Path) -> None:
    first, *rest = (
        Image.fromarray(frame).quantize(128, Image.Quantize.FASTOCTREE) for frame in frames
    )
    first.save(path, "GIF", save_all=True, append_images=rest, duration=1000 // FRAME_RATE, loop=0)


def _write_mp4(frames: list[np.ndarray], path: Path) -> None:
    import imageio_ffmpeg

    writer = imageio_ffmpeg.write_frames(str(path), frames[0].shape[1::-1], fps=FRAME_RATE)
    writer.send(None)
    for frame in frames:
        writer.send(np.ascontiguousarray(frame))
    writer.close()
